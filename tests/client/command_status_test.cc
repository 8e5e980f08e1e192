// The subcommands that show how the service is, and a service that is not there.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <string>

#include "tests/client/command_fixture.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::EndsWith;
using testing::HasSubstr;
using testing::Not;
using testing::StartsWith;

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
