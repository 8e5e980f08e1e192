// pgkeel copy in, on the types whose values depend on a locale.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "tests/client/command_fixture.h"
#include "tests/support/german_locale.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::HasSubstr;

struct TypedField {
  std::string type;
  std::string field;     // as it stands in a file with semicolons
  std::string expected;  // a literal of the value that it loads as, or words of the refusal
  Words options;
};

class CopyTypesCommandTest : public CommandTest {
 protected:
  void MakeTypes() {
    sql().Exec(
        "CREATE DOMAIN price AS money; CREATE DOMAIN prices AS price[];"
        "CREATE TYPE sale AS (note text, gone int, paid price, day date);"
        "ALTER TYPE sale DROP ATTRIBUTE gone");
  }
  Finished LoadField(const TypedField& one) {
    sql().Exec("DROP TABLE IF EXISTS goods; CREATE TABLE goods (v " + one.type + ", item text)");
    Words words = {"copy", "in", "goods", "--delimiter", ";", "--header"};
    words.insert(words.end(), one.options.begin(), one.options.end());
    return Pgkeel(words, "item;v\nmug;" + one.field + "\n");
  }
  void ExpectLoaded(const std::vector<TypedField>& fields) {
    for (const TypedField& one : fields) {
      EXPECT_EQ(LoadField(one).err, "Loaded 1 row.\n") << one.field;
      EXPECT_EQ(sql().Scalar("SELECT string_agg(v::text, '') FROM goods"),
                sql().Scalar("SELECT $1::" + one.type, {one.expected}));
    }
  }
  void ExpectRefused(const std::vector<TypedField>& fields) {
    for (const TypedField& one : fields) {
      const Finished run = LoadField(one);
      EXPECT_EQ(run.exit_code, 2) << one.type << " " << one.field;
      EXPECT_THAT(run.err, AllOf(HasSubstr("line 2 has"), HasSubstr(one.expected)));
    }
  }
};

TEST_F(CopyTypesCommandTest, AValueInDoubtIsRefusedInEveryTypeThatHoldsIt) {
  MakeTypes();
  ExpectRefused({
      {"money", "12,50", "--decimal"},
      {"money", "\"$12,50\"", "--decimal"},
      {"money", "1,234", "--decimal"},
      {"money", "1.234", "--decimal"},
      {"money", ",50", "--decimal"},
      {"money", "12,50", "not a number", {"--decimal", "point"}},
      {"money", " ", "zero"},
      {"price", "12,50", "--decimal"},
      {"prices", R"("{1,""12,50""}")", "decimal mark"},
      {"money[]", R"("{""12,50""}")", "decimal mark", {"--decimal", "comma"}},
      {"numeric[]", "[0:0]={1.234}", "decimal mark"},
      {"numrange", "[1.234,5)", "decimal mark", {"--decimal", "comma"}},
      {"date[]", "{{2024-01-01},{01/02/2024}}", "--date-order"},
      {"daterange", "[01/02/2024,)", "--date-order"},
      {"datemultirange", "{[2020-01-01,2020-01-02),[01/02/2024,)}", "--date-order"},
      {"tstzrange[]", R"x("{""[\""01/02/2024 10:00\"",)""}")x", "--date-order"},
      {"sale", "(a,1,01/02/2024)", "--date-order"},
      {"sale[]", R"x({"(a,\\"12,50\\",)"})x", "decimal mark", {"--format", "text"}},
      {"interval", "1,5 hours", "write a point"},
  });
}

TEST_F(CopyTypesCommandTest, AValueThatIsClearLoadsAsItWasMeant) {
  MakeTypes();
  const Words comma = {"--decimal", "comma"};
  ExpectLoaded({
      {"money", "12,50", "12.50", comma},
      {"price", "-$1.234,50", "-1234.50", comma},
      {"money", "12.50", "12.50"},
      {"money", "($1,234.50)", "-1234.50"},
      {"money", "1,234", "1234", {"--decimal", "point"}},
      {"prices", R"("{""$1,234.50"",NULL,12.50}")", "{1234.50,NULL,12.50}", comma},
      {"numeric[]", "{1.5,2}", "{1.5,2}", comma},
      {"numeric[]", "{1.234}", "{1.234}", {"--decimal", "point"}},
      {"daterange", "[01/02/2024,)", "[2024-02-01,)", {"--date-order", "dmy"}},
      {"sale", R"x("(""01/02/2024,"""",12,50"",1,)")x", R"x(("01/02/2024,\",12,50",1,))x"},
      {"text[]", "{01/02/2024,1.234}", "{01/02/2024,1.234}"},
      {"regclass", "pg_catalog.pg_type", "pg_type", comma},
      {"interval", "1 day, 2:00:00", "1 day 2 hours"},
      {"time", "103015", "10:30:15"},
  });
  EXPECT_EQ(LoadField({"money", "\"\""}).exit_code, 0);
  EXPECT_EQ(sql().Number("SELECT count(*) FROM goods WHERE v IS NULL"), 1);
}

TEST_F(CopyTypesCommandTest, MoneyFollowsTheDatabasesLocale) {
  UseOwnCluster(GermanSettings());
  ExpectRefused({{"money", "12.50", "--decimal"}, {"money", "1.234", "--decimal"}});
  ExpectLoaded({{"money", "12,50", "12,50"},
                {"money", "1.234,50 €", "1234,50"},
                {"money", "1,234.50", "1234,50", {"--decimal", "point"}}});
  // The mark that PostgreSQL needs is the delimiter.
  for (const char* format : {"csv", "text"}) {
    sql().Exec("DELETE FROM goods");
    Pgkeel({"copy", "in", "goods", "--format", format, "--delimiter", ",", "--no-header",
            "--decimal", "point"},
           "12.50,mug\n");
    EXPECT_EQ(sql().Scalar("SELECT sum(v)::numeric FROM goods"), "12.50");
  }
}

}  // namespace
}  // namespace pgkeel::test
