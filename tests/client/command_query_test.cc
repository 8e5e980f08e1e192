// pgkeel query: its input, parameters, formats and failures.
#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <libpq-fe.h>

#include <csignal>
#include <string>

#include "tests/client/command_fixture.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::HasSubstr;
using testing::StartsWith;

TEST_F(CommandTest, PrintsATableWithParametersOfEveryKind) {
  const Finished run =
      Pgkeel({"query", "SELECT $1::int AS n, $2::text AS s, $3 AS b, $4::numeric[] AS a", "-p",
              "-42", "--param-null", "--param-hex", "00ff", "--param-array", "[1.10,null]"});
  EXPECT_EQ(run.out,
            "  n | s    | b      | a\n"
            "----+------+--------+------------\n"
            "-42 | NULL | \\x00ff | {1.10,NULL}\n"
            "(1 row)\n");
  EXPECT_EQ(run.err, "");
  EXPECT_EQ(run.exit_code, 0);
}

TEST_F(CommandTest, TheHomeFolderIsExpandedWhereNoShellWouldDoIt) {
  folder().Write("token", "s3cret");
  folder().Write("a.sql", "SELECT 42");
  Use(Start({{"PGKEEL_TOKENS_FILE", folder().Write("tokens", "shop:s3cret")}}));
  ProcessOptions options = Options();
  options.environment.insert({{"HOME", folder().path()}, {"PGKEEL_TOKEN_FILE", "$HOME/token"}});

  const Finished run = RunToEnd(Command({"query", "--file=~/a.sql"}), options);

  EXPECT_THAT(run.out, HasSubstr("42")) << run;
}

TEST_F(CommandTest, ParametersAreTextUnlessTheyAreGivenAType) {
  Words words = {"query",
                 "--format=json",
                 "SELECT $1 AS a, $2 AS b, $3 AS c, $4 AS d",
                 "-p",
                 "1",
                 "-p",
                 "2",
                 "--param-type",
                 "bigint",
                 "--param-array",
                 "[3]",
                 "--param-type",
                 "1007",
                 "-p",
                 "4"};
  const std::string expected = "[{\"a\":\"1\",\"b\":2,\"c\":[3],\"d\":\"4\"}\n]\n";
  EXPECT_EQ(Pgkeel(words).out, expected);
  words.emplace_back("--key=typed");
  EXPECT_EQ(Pgkeel(words).out, expected);

  const Finished wrong = Pgkeel({"query", "SELECT $1", "-p", "soon", "--param-type", "date"});
  EXPECT_EQ(wrong.exit_code, 1);
  EXPECT_THAT(wrong.err, HasSubstr("22007"));
}

TEST_F(CommandTest, AFailureInAFunctionShowsItsNoticesAndWhereItArose) {
  const std::string block = "DO $$ BEGIN RAISE NOTICE 'so far'; EXECUTE 'SELECT oops'; END $$";
  for (const Finished& run : {Pgkeel({"query", block}), Pgkeel({"query", "--key=k", block}),
                              Pgkeel({"script", "--format=json", "-"}, block)}) {
    EXPECT_EQ(run.exit_code, 1);
    EXPECT_THAT(run.err, AllOf(StartsWith("NOTICE: so far\npgkeel: [query_error] "),
                               HasSubstr("\n  Query:      SELECT oops\n"),
                               ContainsRegex("\n  Context: +PL/pgSQL .* line 1 at EXECUTE\n")));
  }
  sql().Exec("CREATE DOMAIN price AS int CHECK (VALUE > 0)");
  EXPECT_THAT(Pgkeel({"query", "SELECT 0::price"}).err, HasSubstr("\n  Data type:  price\n"));
}

TEST_F(CommandTest, JsonKeepsEveryValue) {
  EXPECT_EQ(
      Pgkeel({"query", "--format", "json",
              "SELECT 9007199254740993 a, 12345678901234567890.1234567890 a, 'NaN'::float8 n, "
              "0.1::float4 f, '{{1},{2}}'::int[] m, '{\"k\": 1.0}'::jsonb j"})
          .out,
      R"([{"a":9007199254740993,"a_2":12345678901234567890.1234567890,"n":"NaN","f":0.1,)"
      R"("m":[[1],[2]],"j":{"k": 1.0}})"
      "\n]\n");
}

TEST_F(CommandTest, RawCsvLoadsBackIntoPostgresUnchanged) {
  sql().Exec(R"(
      CREATE TABLE original AS SELECT NULL::text a, '' b, E'="x",\r\n\\.' c, '\x00ff'::bytea d,
        '[0:2]={"a b",NULL,"null"}'::text[] e, ARRAY[box '(1,1),(0,0)', box '(2,2),(0,0)'] f,
        '-Infinity'::float8 g, 1e-7::float4 h, true i, interval '-1 day' j;
      CREATE TABLE loaded (LIKE original))");
  const Finished run = Pgkeel({"query", "TABLE original", "--format", "csv", "--raw"});
  ASSERT_EQ(run.exit_code, 0) << run;
  PGconn* const session = sql().handle();
  PQclear(PQexec(session, "COPY loaded FROM STDIN (FORMAT csv, HEADER)"));
  ASSERT_EQ(PQputCopyData(session, run.out.data(), static_cast<int>(run.out.size())), 1);
  ASSERT_EQ(PQputCopyEnd(session, nullptr), 1);
  while (PGresult* result = PQgetResult(session)) PQclear(result);
  EXPECT_EQ(sql().Rows("SELECT l::text FROM loaded l"),
            sql().Rows("SELECT o::text FROM original o"));
}

TEST_F(CommandTest, SqlReadsTheSameFromAFileOrStandardInputHoweverItWasSaved) {
  std::string utf16 = "\xff\xfe";
  for (const char c : std::string("SELECT 1 AS n;\r\n")) utf16 += {c, '\0'};
  for (const std::string& bytes : {std::string("\xef\xbb\xbfSELECT 1 AS n;\n\n"), utf16}) {
    const std::string path = folder().Write("q.sql", bytes);
    for (const Finished& run : {Pgkeel({"query", "-f", path}), Pgkeel({"query"}, bytes),
                                Pgkeel({"script", path}), Pgkeel({"script", "-"}, bytes)}) {
      EXPECT_EQ(run.out, "n\n-\n1\n(1 row)\n") << run;
    }
  }
}

TEST_F(CommandTest, UnusableInputExitsWithTwo) {
  for (const Finished& run :
       {Pgkeel({"query", "-f", folder().Path("missing")}), Pgkeel({"script", folder().path()}),
        Pgkeel({"query"}, "SELECT 'caf\xe9'"), Pgkeel({"query", "SELECT '\xff'"}),
        Pgkeel({"query"}, ""), Pgkeel({"script", "-"}, "\n"),
        Pgkeel({"query", "SELECT 1; SELECT 2"}), Pgkeel({"query", "BEGIN"})}) {
    EXPECT_EQ(run.exit_code, 2) << run;
    EXPECT_THAT(run.err, StartsWith("pgkeel: "));
    EXPECT_EQ(run.out, "");
  }
}

TEST_F(CommandTest, NoticesTagsAndTruncationStayOutOfTheData) {
  const Finished notice =
      Pgkeel({"query", "--format", "csv", "--set", "app.x=\x1b[2J",
              "DO $$ BEGIN RAISE NOTICE '%', current_setting('app.x'); END $$"});
  EXPECT_EQ(notice.out, "");
  EXPECT_EQ(notice.err, "NOTICE: \\x1b[2J\nDO\n");
  const Finished cut = Pgkeel({"query", "--format", "csv", "--max-rows", "2",
                               "INSERT INTO t SELECT generate_series(1, 5) RETURNING id"});
  EXPECT_EQ(cut.out, "id\r\n1\r\n2\r\n");
  EXPECT_THAT(cut.err, HasSubstr("first 2 rows"));
  EXPECT_EQ(Rows(), 5);
}

TEST_F(CommandTest, AnSqlErrorShowsItsPlaceOutcomeAndSuggestion) {
  const Finished run = Pgkeel({"query", "SELECT 'é日本',\n  '日本', oops FROM t"});
  EXPECT_EQ(run.exit_code, 1);
  EXPECT_THAT(run.err, AllOf(StartsWith("pgkeel: [query_error] "), HasSubstr("42703"),
                             HasSubstr("At line 2:\n"
                                       "      '日本', oops FROM t\n"
                                       "              ^\n"),
                             HasSubstr("Outcome:"), HasSubstr("Suggestion:")));
  EXPECT_THAT(Pgkeel({"query", "INSERT INTO t VALUES (1), (1)"}).err,
              HasSubstr("Key (id)=(1) already exists."));
  EXPECT_EQ(Pgkeel({"query", "--read-only", "INSERT INTO t VALUES (1)"}).exit_code, 1);
}

TEST_F(CommandTest, ATimeoutExitsWithFour) {
  const Finished run = Pgkeel({"query", "--timeout", "2.5", "SELECT pg_sleep(60)"});
  EXPECT_EQ(run.exit_code, 4) << run;
}

TEST_F(CommandTest, AWriteWhoseServiceDiesExitsWithFive) {
  Process run(Command({"query", "INSERT INTO t SELECT 1 FROM pg_sleep(5)"}), Options());
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));
  server().Signal(SIGKILL);
  EXPECT_EQ(run.Wait(), 5) << run.Err();
  EXPECT_THAT(run.Err(), HasSubstr("unknown"));
}

}  // namespace
}  // namespace pgkeel::test
