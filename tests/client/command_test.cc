// The real pgkeel command against the real server and PostgreSQL.
#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <libpq-fe.h>

#include <csignal>
#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "tests/client/commit_warning.h"
#include "tests/support/paths.h"
#include "tests/support/postgres_programs.h"
#include "tests/support/process.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::EndsWith;
using testing::HasSubstr;
using testing::Not;
using testing::StartsWith;
using Words = std::vector<std::string>;

constexpr const char* kEndless = "SELECT generate_series(1, 10000000000), repeat('x', 1000)";

class CommandTest : public ServerTest {
 protected:
  // Most tests need no say in how the server starts.
  ProcessOptions Options(const std::string& input = "") {
    if (address_.empty()) Use(Start());
    return {.environment = {{"PGKEEL_ADDRESS", address_}, {"TERM", "xterm"}}, .input = input};
  }
  void Use(const Server& started) {
    address_ = started.address();
    sql().Exec("CREATE TABLE t (id int PRIMARY KEY)");
  }

  static Words Command(Words words) {
    words.insert(words.begin(), CommandBinary());
    return words;
  }
  Finished Pgkeel(const Words& words, const std::string& input = "") {
    return RunToEnd(Command(words), Options(input));
  }
  // `rest` is shell text, such as a pipe or a redirection.
  Finished Piped(const Words& words, const std::string& rest) {
    Words shell = {"/bin/bash", "-o", "pipefail", "-c", R"("$0" "$@" )" + rest, CommandBinary()};
    shell.insert(shell.end(), words.begin(), words.end());
    return RunToEnd(shell, Options());
  }
  // The command on a pseudo-terminal, whose screen is then the standard output.
  static Words OnTerminal(const std::string& shell_text) {
    return {"/usr/bin/script", "-qefc", "exec '" + CommandBinary() + "' " + shell_text,
            "/dev/null"};
  }

  std::int64_t Rows() { return sql().Number("SELECT count(*) FROM t"); }
  const TempDir& folder() const { return folder_; }

 private:
  std::string address_;
  TempDir folder_;
};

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

TEST_F(CommandTest, AnAddressThatIsPostgresOrTheMetricsIsNamedAsSuch) {
  const std::string postgres = "localhost:" + std::to_string(cluster().port());
  for (const Words& words :
       {Words{"query", "SELECT 1", "-a", postgres}, Words{"health", "--tls", "-a", postgres}}) {
    const Finished run = Pgkeel(words);
    EXPECT_EQ(run.exit_code, 3);
    EXPECT_THAT(run.err, AllOf(HasSubstr("PostgreSQL is listening there"), Not(HasSubstr("TLS"))));
  }
  EXPECT_THAT(Pgkeel({"health", "-a", server().metrics_address()}).err, HasSubstr("the metrics"));
}

TEST_F(CommandTest, AnArchiveGivenAsAScriptIsNamedAsSuch) {
  const std::map<std::string, std::string> named = {{"-Fc", "in the custom format"},
                                                    {"-Ft", "in the tar format"},
                                                    {"-Fd", "in the directory format"},
                                                    {"-Z1", "gzip -dc FILE | pgkeel script -"}};
  for (const auto& [flag, words] : named) {
    const std::string dump = folder().Path("dump" + flag);
    const Finished dumped = RunToEnd({PostgresProgram("pg_dump"), flag, "-f", dump, Url()});
    ASSERT_EQ(dumped.exit_code, 0) << dumped;

    const Finished run = Pgkeel({"script", dump});

    EXPECT_EQ(run.exit_code, 2);
    EXPECT_THAT(run.err, HasSubstr(words));
  }
  EXPECT_THAT(Pgkeel({"query"}, ReadFile(folder().Path("dump-Fc"))).err, HasSubstr("pg_restore"));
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

TEST_F(CommandTest, DeferrableComesFromTheOptionOrAScriptsBegin) {
  const std::string show = "SELECT current_setting('transaction_deferrable') AS d;";
  for (const Finished& run :
       {Pgkeel({"query", "--deferrable", show}), Pgkeel({"script", "--deferrable", "-"}, show),
        Pgkeel({"script", "-"}, "BEGIN DEFERRABLE;" + show + "COMMIT")}) {
    EXPECT_THAT(run.out, HasSubstr("\non\n")) << run;
  }
  EXPECT_THAT(Pgkeel({"script", "-"}, show).out, HasSubstr("\noff\n"));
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

TEST_F(CommandTest, AScriptShowsTheNoticesOfItsCommit) {
  Options();  // makes the table
  sql().Exec(kWarnAtCommit);
  EXPECT_EQ(Pgkeel({"script", "-"}, "INSERT INTO t VALUES (1)").err,
            "WARNING: checked 1\nCommitted 1 statement.\n");
  EXPECT_THAT(Pgkeel({"script", "-"}, "INSERT INTO t VALUES (0)").err,
              AllOf(StartsWith("WARNING: checked 0\npgkeel: "), HasSubstr("At the commit")));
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

TEST_F(CommandTest, AnUnreachableServiceExitsWithThree) {
  const ReservedPort port;
  const std::string address = "127.0.0.1:" + std::to_string(port.number());
  for (Words words : {Words{"query", "SELECT 1"}, Words{"script", "-"}, Words{"health"},
                      Words{"stats"}, Words{"reset-pool"}}) {
    words.insert(words.end(), {"--address", address});
    const Finished run = Pgkeel(words, "SELECT 1");
    EXPECT_EQ(run.exit_code, 3) << run;
    EXPECT_THAT(run.err, AllOf(HasSubstr(address), HasSubstr("not_executed")));
  }
}

TEST_F(CommandTest, AWriteWhoseServiceDiesExitsWithFive) {
  Process run(Command({"query", "INSERT INTO t SELECT 1 FROM pg_sleep(5)"}), Options());
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));
  server().Signal(SIGKILL);
  EXPECT_EQ(run.Wait(), 5) << run.Err();
  EXPECT_THAT(run.Err(), HasSubstr("unknown"));
}

TEST_F(CommandTest, AFailureAfterRowsMarksBothStreams) {
  for (const char* format : {"table", "csv", "json"}) {
    const Finished run =
        Pgkeel({"query", "--format", format,
                "SELECT 1 / (20000 - n), repeat('x', 100) FROM generate_series(1, 20000) n"});
    EXPECT_EQ(run.exit_code, 1);
    EXPECT_THAT(run.out.substr(run.out.size() - 70), HasSubstr("INCOMPLETE"));
    EXPECT_THAT(run.err, AllOf(HasSubstr("22012"), HasSubstr("the output is incomplete")));
  }
}

TEST_F(CommandTest, MemoryDoesNotGrowWithTheResultInAnyFormat) {
  const std::string query =
      "SELECT repeat('x', 10000), pg_sleep(n / 30000 * 600) FROM generate_series(1, 30000) n";
  for (const char* format : {"table", "csv", "json"}) {
    // 300 MB, then a pause in which to look at the process. The quarantine would count as growth.
    ProcessOptions options = Options();
    options.environment["ASAN_OPTIONS"] = "quarantine_size_mb=1";
    Process run({"/bin/bash", "-c", R"(exec "$0" "$@" > /dev/null)", CommandBinary(), "query",
                 "--format", format, query},
                options);
    ASSERT_TRUE(Eventually(
        [&] {
          return sql().Number(
                     "SELECT count(*) FROM pg_stat_activity"
                     " WHERE datname = current_database() AND wait_event = 'PgSleep'") == 1;
        },
        5min))
        << run.Err();
    EXPECT_LT(run.PeakResidentBytes(), std::size_t{100} << 20) << format;
    run.Signal(SIGKILL);
    ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 0; }));
  }
}

TEST_F(CommandTest, AClosedPipeEndsAReadQuietlyAndStopsIt) {
  const Finished run = Piped({"query", "--format", "csv", kEndless}, "| head -1");
  EXPECT_EQ(run.exit_code, 141);
  EXPECT_EQ(run.err, "");
  EXPECT_TRUE(Eventually([&] { return Running("generate_series") == 0; }));
}

TEST_F(CommandTest, AClosedPipeUnderAWriteSaysThatItsOutcomeIsUnknown) {
  const Finished run = Piped(
      {"query", "INSERT INTO t SELECT generate_series(1, 5000) RETURNING repeat('x', 100000)"},
      "| head -c 1");
  EXPECT_EQ(run.exit_code, 5) << run;
  EXPECT_THAT(run.err, HasSubstr("Broken pipe"));
}

TEST_F(CommandTest, AFullDiskIsReportedWithWhatBecameOfTheWrite) {
  const Finished read = Piped({"query", kEndless}, "> /dev/full");
  EXPECT_EQ(read.exit_code, 8);
  EXPECT_THAT(read.err, HasSubstr("No space left on device"));
  EXPECT_EQ(Piped({"query", "SELECT 1"}, ">&-").exit_code, 8);
  const std::string script = folder().Write("s.sql", "INSERT INTO t VALUES (1)");
  EXPECT_EQ(Piped({"script", script}, "> /dev/full").exit_code, 8);
  EXPECT_EQ(Rows(), 0);
  EXPECT_EQ(Piped({"query", "INSERT INTO t VALUES (1)"}, "> /dev/full").exit_code, 6);
  EXPECT_EQ(Rows(), 1);
}

TEST_F(CommandTest, ASignalCancelsTheStatementAndSaysWhatIsKnown) {
  const std::string sql = "INSERT INTO t SELECT 1 FROM pg_sleep(600)";
  for (const auto& [action, outcome] : {std::pair("query", "unknown"), {"script", "rolled_back"}}) {
    Process run(Command({action, "-"}), Options(sql));
    ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));
    run.Signal(SIGTERM);
    EXPECT_EQ(run.Wait(), 128 + SIGTERM);
    EXPECT_THAT(run.Err(), AllOf(HasSubstr("[cancelled]"), HasSubstr(outcome)));
    EXPECT_TRUE(Eventually([&] { return Running("pg_sleep") == 0; }));
  }
  EXPECT_EQ(Rows(), 0);
}

TEST_F(CommandTest, ASignalEndsItEvenWhileItsOutputIsBlocked) {
  Process run({"/bin/bash", "-c", R"(mkfifo "$2" && exec "$0" query "$1" 1<> "$2")",
               CommandBinary(), kEndless, folder().Path("unread")},
              Options());
  ASSERT_TRUE(Eventually([&] {
    return sql().Number(
               "SELECT count(*) FROM pg_stat_activity"
               " WHERE datname = current_database() AND wait_event = 'ClientWrite'") == 1;
  }));
  run.Signal(SIGTERM);
  EXPECT_EQ(run.Wait(), 128 + SIGTERM);
}

TEST_F(CommandTest, ProgressAppearsOnlyOnATerminal) {
  EXPECT_EQ(Pgkeel({"query", "SELECT pg_sleep(1.5)"}).err, "");
  EXPECT_THAT(RunToEnd(OnTerminal("query 'SELECT pg_sleep(2)'"), Options()).out,
              ContainsRegex("\rRunning, [0-9]+s\r +\rpg_sleep"));
}

TEST_F(CommandTest, NoFormatSendsEscapeSequencesToATerminal) {
  for (const std::string format : {"table", "csv", "csv --raw", "json"}) {
    const Finished run = RunToEnd(
        OnTerminal("query 'SELECT chr(27) || chr(155) || 12345' --format " + format), Options());
    EXPECT_THAT(run.out,
                AllOf(HasSubstr("12345"), Not(HasSubstr("\x1b")), Not(HasSubstr("\u009b"))));
  }
}

TEST_F(CommandTest, AScriptRunsAsOneTransaction) {
  const Finished run = Pgkeel({"script", "-"}, R"(\set ON_ERROR_STOP on
    BEGIN ISOLATION LEVEL SERIALIZABLE;
    SET app.step = 7;
    CREATE FUNCTION step() RETURNS int BEGIN ATOMIC SELECT current_setting('app.step')::int; END;
    DO $$ BEGIN INSERT INTO t VALUES (step()); END $$;  -- it's ;
    SELECT id, current_setting('transaction_isolation') AS level FROM t;
    COMMIT;)");
  EXPECT_EQ(
      run.out,
      "SET\nCREATE FUNCTION\nDO\nid | level\n---+-------------\n 7 | serializable\n(1 row)\n");
  EXPECT_EQ(run.err, "Committed 4 statements.\n");
  EXPECT_EQ(Rows(), 1);
}

TEST_F(CommandTest, AFailingScriptNamesTheLineAndKeepsNothing) {
  const std::string start = "INSERT INTO t VALUES (1);\r\n-- é\r\n";
  const std::vector<std::pair<std::string, std::string>> endings = {
      {"SELECT 'é',\r\n  oops;", "s.sql:4:\n      oops;\n      ^\n"},
      {"\r\nINSERT INTO t\r\nVALUES (1);", "s.sql:4:\n    INSERT INTO t\n    ^\n"},
      {"SET a = );", "s.sql:3:\n    SET a = );\n            ^\n"},
      {"LISTEN x;", "s.sql:3:"},
      {"COMMIT; SELECT 1;", "s.sql:3:"},
      {"CREATE TABLE u (id int REFERENCES t INITIALLY DEFERRED); INSERT INTO u VALUES (2);",
       "At the commit"},
  };
  for (const auto& [ending, place] : endings) {
    const Finished run = Pgkeel({"script", folder().Write("s.sql", start + ending)});
    EXPECT_THAT(run.exit_code, testing::AnyOf(1, 2)) << run;
    EXPECT_THAT(run.err, AllOf(HasSubstr(place), Not(HasSubstr("not_executed"))));
    EXPECT_EQ(Rows(), 0);
  }
}

TEST_F(CommandTest, AScriptThatEndsInRollbackIsATrialRun) {
  const Finished run = Pgkeel({"script", "-"}, "BEGIN; INSERT INTO t VALUES (1); ROLLBACK;");
  EXPECT_EQ(run.exit_code, 0) << run;
  EXPECT_THAT(run.err, StartsWith("Rolled back"));
  EXPECT_EQ(Rows(), 0);
}

TEST_F(CommandTest, HealthExitsWithThreeOnceTheDatabaseIsAway) {
  Use(StartThroughProxy());
  const Finished healthy = Pgkeel({"health"});
  EXPECT_EQ(healthy.exit_code, 0);
  EXPECT_THAT(healthy.out, ContainsRegex("State +healthy"));
  proxy().Refuse();
  proxy().ResetAll();
  ASSERT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_UNHEALTHY));
  const Finished unhealthy = Pgkeel({"health", "--format", "json"});
  EXPECT_EQ(unhealthy.exit_code, 3);
  EXPECT_THAT(unhealthy.out, HasSubstr(R"("state":"LIFECYCLE_STATE_UNHEALTHY")"));
  EXPECT_EQ(Pgkeel({"query", "SELECT 1"}).exit_code, 3);
}

TEST_F(CommandTest, StatsCountCallsAndResets) {
  EXPECT_EQ(Pgkeel({"query", "SELECT 1 / 0"}).exit_code, 1);
  const Finished reset = Pgkeel({"reset-pool"});
  EXPECT_EQ(reset.exit_code, 0) << reset;
  EXPECT_THAT(reset.out, AllOf(StartsWith("Closed "), EndsWith(".\n")));
  EXPECT_THAT(Pgkeel({"stats"}).out,
              AllOf(ContainsRegex("Calls +1 query_error"), ContainsRegex("Pool resets +1")));
}

TEST_F(CommandTest, WatchOutlivesTheServiceAndEndsCleanlyOnASignal) {
  Process watch(Command({"stats", "--watch", "--interval", "50ms"}), Options());
  const auto shows = [&](const std::string& text) {
    return Eventually([&] { return watch.Out().find(text) != std::string::npos; });
  };
  EXPECT_TRUE(shows("state=healthy circuit=closed"));
  server().Signal(SIGKILL);
  EXPECT_TRUE(shows("Cannot reach"));
  watch.Signal(SIGTERM);
  EXPECT_EQ(watch.Wait(), 0);
  EXPECT_THAT(watch.Out(), Not(HasSubstr("\x1b")));
}

TEST_F(CommandTest, WatchRedrawsATerminal) {
  const Process watch(OnTerminal("stats --watch --interval 50ms"), Options());
  const BackgroundQuery busy(server(), "SELECT pg_sleep(15)");
  EXPECT_TRUE(Eventually([&] { return watch.Out().find("[#") != std::string::npos; }));
  EXPECT_THAT(watch.Out(), HasSubstr("\x1b[H"));
}

}  // namespace
}  // namespace pgkeel::test
