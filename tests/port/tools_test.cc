// PostgreSQL's own tools, with their default settings.
#include <csignal>
#include <string>
#include <vector>

#include "absl/strings/str_split.h"
#include "tests/port/port_test.h"
#include "tests/support/postgres_programs.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class PortToolsTest : public PortModesTest {
 protected:
  static std::string Tool(std::vector<std::string> command, const std::string& input = "") {
    command[0] = PostgresProgram(command[0]);
    const Finished run = RunToEnd(command, {.input = input});
    EXPECT_EQ(run.exit_code, 0) << run;
    return run.out + run.err;
  }
  // Without the random key that newer versions put around a dump.
  static std::vector<std::string> Dump(const std::string& url) {
    std::vector<std::string> lines = absl::StrSplit(Tool({"pg_dump", url}), '\n');
    std::erase_if(lines, [](const std::string& line) { return line.find("restrict ") < 4; });
    return lines;
  }
};

TEST_P(PortToolsTest, PsqlDescribesCopiesAndCancels) {
  StartInMode();
  const std::string script =
      absl::StrReplaceAll(R"(
    CREATE TABLE t (n int PRIMARY KEY, body text);
    \d t
    \copy t FROM 'FILE' csv
    \copy t TO stdout
    \lo_import 'FILE'
    \encoding LATIN1
    SELECT count(*), 1 / 0 FROM t;
    \dt
    DROP TABLE t;
    SELECT length(lo_get(:LASTOID));
  )",
                          {{"FILE", folder_.Write("rows", "1,one\n2,two\n")}});
  const std::string through = Tool({"psql", "-Xq", PortUrl()}, script);
  EXPECT_EQ(through, Tool({"psql", "-Xq", Url()}, script));
  EXPECT_THAT(through, HasSubstr("2\ttwo"));

  Process psql({PostgresProgram("psql"), "-Xc", "SELECT pg_sleep(60)", PortUrl()});
  ASSERT_TRUE(ComeToWaitFor(sql(), "PgSleep"));
  psql.Signal(SIGINT);
  EXPECT_EQ(psql.Wait(), 1);
  EXPECT_THAT(psql.Err(), HasSubstr("canceling statement due to user request"));
}

TEST_P(PortToolsTest, PgbenchRunsInItsThreeModes) {
  StartInMode();
  Tool({"pgbench", "-iq", PortUrl()});
  const int clients = pools() ? 20 : 5;
  for (const std::string mode : {"simple", "extended", "prepared"}) {
    EXPECT_THAT(
        Tool({"pgbench", "-n", "-t10", absl::StrCat("-c", clients), "-M" + mode, PortUrl()}),
        HasSubstr(absl::StrCat("processed: ", 10 * clients, "/")));
  }
  EXPECT_EQ(sql().Scalar("SELECT (SELECT sum(abalance) FROM pgbench_accounts) = sum(delta) AND "
                         "count(*) = $1 FROM pgbench_history",
                         {std::to_string(30 * clients)}),
            "t");
}

TEST_P(PortToolsTest, AParallelDumpAndRestoreGiveAnIdenticalDump) {
  sql().Exec(R"(CREATE TYPE mood AS ENUM ('fine');
    CREATE TABLE a (n serial PRIMARY KEY, at timestamptz, ratio float8, mood mood, bytes bytea);
    CREATE TABLE b (n int REFERENCES a, body text);
    INSERT INTO a SELECT g, now(), random(), 'fine', '\x00ff' FROM generate_series(1, 5000) g;
    INSERT INTO b SELECT g, E'é\t\n' || g FROM generate_series(1, 5000) g;
    CREATE INDEX ON b (body);
    CREATE MATERIALIZED VIEW v AS SELECT count(*) FROM b;
    CREATE FUNCTION f() RETURNS int LANGUAGE sql BEGIN ATOMIC SELECT 1; END;
    SELECT lo_from_bytea(0, 'a large object'))");
  const std::vector<std::string> original = Dump(Url());
  StartInMode();

  Tool({"pg_dump", "-j3", "-Fd", "-f", folder_.Path("dump"), PortUrl()});
  sql().Exec(
      "DROP MATERIALIZED VIEW v; DROP TABLE a, b; DROP TYPE mood; DROP FUNCTION f; "
      "SELECT lo_unlink(oid) FROM pg_largeobject_metadata");
  Tool({"pg_restore", "-j3", "--exit-on-error", "-d", PortUrl(), folder_.Path("dump")});

  EXPECT_TRUE(Dump(Url()) == original);
  EXPECT_TRUE(Dump(PortUrl()) == original);
}

INSTANTIATE_TEST_SUITE_P(EachMode, PortToolsTest, testing::Values("when_needed", "always"),
                         NameOfMode);

}  // namespace
}  // namespace pgkeel::test
