#include "server/config/database_url.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include <map>
#include <string>
#include <vector>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"

namespace pgkeel {
namespace {

using testing::AllOf;
using testing::Contains;
using testing::HasSubstr;
using testing::Not;
using testing::Pair;

using Keywords = std::map<std::string, std::string>;

TEST(DatabaseUrlTest, EverySpellingGivesTheSameParameters) {
  const Keywords expected = {{"user", "app"},  {"password", "p@ss"}, {"host", "db"},
                             {"port", "5433"}, {"dbname", "shop"},   {"sslmode", "require"}};
  for (const char* url : {
           "postgresql://app:p%40ss@db:5433/shop?sslmode=require",
           "postgres://app:p%40ss@db:5433/shop?ssl=true",
           "postgresql+asyncpg://app:p%40ss@db:5433/shop?ssl=require",
           "PostgreSQL+psycopg2://db:5433/shop?user=app&password=p@ss&sslmode=require",
           "host=db port=5433 user=app password='p@ss' dbname=shop sslmode=require",
       }) {
    EXPECT_EQ(ParseDatabaseUrl(url).value_or(Keywords()), expected) << url;
  }
}

TEST(DatabaseUrlTest, TakesSeveralHostsAndSocketFolders) {
  EXPECT_EQ(ParseDatabaseUrl("postgresql://a:1,[::1],c:3").value(),
            (Keywords{{"host", "a,::1,c"}, {"port", "1,,3"}}));
  EXPECT_THAT(ParseDatabaseUrl("postgresql://%2Frun%2Fpg/shop").value(),
              Contains(Pair("host", "/run/pg")));
  EXPECT_THAT(ParseDatabaseUrl("postgresql:///shop?host=/run/pg").value(),
              Contains(Pair("host", "/run/pg")));
}

TEST(DatabaseUrlTest, UnescapedPasswordIsRefusedWithAdvice) {
  for (const char* url : {
           "postgresql://app:hunter@hunter@db/shop",
           "postgresql://app:hunter@[?]/hunter@db/shop",
           "postgresql://app:hunter/hunter@db/shop",
           "postgresql://app:123/hunter@db/shop",
           "postgresql://app:hunter%zz@db/shop",
           "postgresql://app:hunter/shop",
           "postgresql://app%3Ahunter@db/shop",
           "postgresql://db:5432?password=hunter@hunter",
           "postgresql://db/shop&password=hunter",
           "postgresql://db/shop?password=hunter&hunter",
       }) {
    EXPECT_THAT(std::string(ParseDatabaseUrl(url).status().message()),
                AllOf(HasSubstr("percent-encode"), Not(HasSubstr("hunter"))))
        << url;
  }
}

TEST(DatabaseUrlTest, OtherFormsAreRefusedWithoutBeingQuoted) {
  for (const char* text : {
           "mysql://app:hunter@db/shop",
           "jdbc:postgresql://db/shop?password=hunter",
           "app:hunter@db/shop",
           "\"postgresql://app:hunter@db/shop\"",
           "host=db password=hunter hunter",
           "host=db user= password=hunter",
           "host=db;Password=hunter",
           "dbname=postgresql://app:hunter@db",
       }) {
    EXPECT_THAT(std::string(ParseDatabaseUrl(text).status().message()),
                AllOf(HasSubstr("write postgresql://"), Not(HasSubstr("hunter"))))
        << text;
  }
}

// '~' and '7' appear nowhere but in the password, so either one elsewhere is a leak.
RC_GTEST_PROP(DatabaseUrlTest, NoPartOfAPasswordLandsAnywhereElse, ()) {
  for (int i = 0; i < 50; ++i) {
    const std::string password = *rc::gen::scale(
        0.1,
        rc::gen::container<std::string>(rc::gen::elementOf(std::string("~~~777@/:?#&=%,[]' \\"))));
    const std::string form = *rc::gen::element<std::string>(
        "postgresql://app:*@db:5432/shop?sslmode=disable", "postgres+asyncpg://app:*@db",
        "postgresql://db/shop?password=*", "postgresql://db:5432?password=*&user=app",
        "host=db password=* user=app", "password='*' host=db");

    const auto parameters = ParseDatabaseUrl(absl::StrReplaceAll(form, {{"*", password}}));

    std::string printable(parameters.status().message());
    for (const auto& [keyword, value] : parameters.value_or(Keywords())) {
      if (keyword != "password") printable += value;
    }
    RC_ASSERT(printable.find_first_of("~7") == std::string::npos);
  }
}

RC_GTEST_PROP(DatabaseUrlTest, PercentEncodedPasswordArrivesExactly, ()) {
  const auto password =
      *rc::gen::nonEmpty(rc::gen::container<std::string>(rc::gen::nonZero<char>()));
  std::string encoded;
  for (const char c : password) {
    absl::StrAppend(&encoded, "%", absl::Hex(static_cast<unsigned char>(c), absl::kZeroPad2));
  }
  RC_ASSERT(ParseDatabaseUrl("postgresql://app:" + encoded + "@db").value().at("password") ==
            password);
}

}  // namespace
}  // namespace pgkeel
