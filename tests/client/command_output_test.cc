// The command's output under pipes, terminals, full disks and signals.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <string>

#include "tests/client/command_fixture.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::HasSubstr;
using testing::Not;

constexpr const char* kEndless = "SELECT generate_series(1, 10000000000), repeat('x', 1000)";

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

}  // namespace
}  // namespace pgkeel::test
