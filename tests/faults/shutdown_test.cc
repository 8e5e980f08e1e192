// SIGTERM in every state.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <string>

#include "tests/support/flood.h"
#include "tests/support/server_test.h"
#include "tests/support/standard_services.h"

namespace pgkeel::test {
namespace {

// The sanitizer's leak check runs between the end of the shutdown and the exit.
const auto kExitSlack = kMemorySlack > 0 ? 5s : 1s;

class ShutdownTest : public ServerTest {
 protected:
  void SetUp() override { sql().Exec("CREATE TABLE t (n int)"); }

  void Terminate() {
    server().Signal(SIGTERM);
    ASSERT_TRUE(
        Eventually([&] { return server().Log().find("shutting_down") != std::string::npos; }));
  }

  void ExpectCleanExit(std::chrono::nanoseconds limit) {
    EXPECT_EQ(server().Wait(limit + kExitSlack), 0);
    EXPECT_EQ(server().Events("state_changed").back().fields.at("to"), "terminated");
    EXPECT_TRUE(Eventually([&] { return Backends() == 0; }, 3s));
  }
};

TEST_F(ShutdownTest, WhenIdleItExitsAtOnce) {
  for (const int signal : {SIGTERM, SIGINT}) {
    ASSERT_THAT(Query(Start(), "SELECT 1"), Succeeds());
    server().Signal(signal);
    ExpectCleanExit(1s);
  }
}

TEST_F(ShutdownTest, RunningAndQueuedCallsFinishWhileNewOnesAreRefused) {
  Start({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}, {"PGKEEL_HEALTH_LISTEN", "127.0.0.1:0"}});
  sql().Exec("SELECT pg_advisory_lock(1)");
  const BackgroundQuery running(
      server(),
      "INSERT INTO t SELECT 1 FROM pg_advisory_xact_lock(1) RETURNING repeat('x', 3000000)");
  ASSERT_TRUE(Eventually([&] { return Running("advisory") == 1; }));
  const BackgroundQuery queued(server(), "INSERT INTO t VALUES (2)");
  ASSERT_TRUE(Eventually([&] { return server().Stats().pool().waiting_requests() == 1; }));

  Terminate();

  // GOAWAY moves the channel off its connection, and the port takes no other.
  EXPECT_TRUE(
      Eventually([&] { return server().channel()->GetState(false) != GRPC_CHANNEL_READY; }));
  EXPECT_EQ(Query(server(), "INSERT INTO t VALUES (3)").status.error_code(), grpc::UNAVAILABLE);
  const auto probes = Dial(server().Events("listening")[0].fields["health_address"]);
  EXPECT_FALSE(IsServing(probes, ""));
  EXPECT_TRUE(IsServing(probes, "liveness"));
  EXPECT_EQ(server().Metric(R"(pgkeel_lifecycle_state{state="shutting_down"})"), 1);
  sql().Exec("SELECT pg_advisory_unlock(1)");
  EXPECT_THAT(running.Await(), Succeeds());
  EXPECT_THAT(queued.Await(), Succeeds());
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 2);
  ExpectCleanExit(1s);
}

TEST_F(ShutdownTest, AtTheLimitWhatRemainsIsStoppedAndTold) {
  Start({{"PGKEEL_SHUTDOWN_TIMEOUT", "5s"}, {"POOL_MAX_SIZE", "3"}});
  Txn silent(server());
  ASSERT_EQ(silent.Text("INSERT INTO t VALUES (1)"), "INSERT 0 1");
  Stream stalled(server(), "SELECT repeat('x',1000000) FROM generate_series(1,5000)");
  ASSERT_TRUE(stalled.Next());
  const BackgroundQuery slow(server(), "INSERT INTO t SELECT 2 FROM pg_sleep(60)");
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));
  const BackgroundQuery queued(server(), "INSERT INTO t VALUES (3)");
  ASSERT_TRUE(Eventually([&] { return server().Stats().pool().waiting_requests() == 1; }));

  Terminate();

  ExpectCleanExit(5s);
  EXPECT_THAT(slow.Await(), FailsWith(kShuttingDown, kRolledBack));
  EXPECT_THAT(queued.Await(), FailsWith(kShuttingDown, kNotExecuted));
  EXPECT_THAT(silent.Finish(), FailsWith(kShuttingDown, kRolledBack));
  EXPECT_FALSE(stalled.Finish().ok());
  EXPECT_EQ(server().Events("forced_close").size(), 3U);
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);
}

TEST_F(ShutdownTest, AnOpenTransactionMayStillCommit) {
  Txn txn(Start());
  ASSERT_EQ(txn.Text("INSERT INTO t VALUES (1)"), "INSERT 0 1");
  Terminate();

  EXPECT_EQ(txn.Text("INSERT INTO t VALUES (2)"), "INSERT 0 1");
  EXPECT_THAT(txn.Commit(), Succeeds());

  ExpectCleanExit(1s);
}

TEST_F(ShutdownTest, ASecondSignalSkipsTheWait) {
  const BackgroundQuery slow(Start(), "SELECT pg_sleep(60)");
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));
  Terminate();

  server().Signal(SIGINT);

  ExpectCleanExit(1s);
  EXPECT_THAT(slow.Await(), FailsWith(kShuttingDown, kRolledBack));
}

TEST_F(ShutdownTest, AFrozenNetworkDoesNotDelayIt) {
  StartThroughProxy({{"PGKEEL_SHUTDOWN_TIMEOUT", "2s"}});
  const BackgroundQuery frozen(server(), "INSERT INTO t SELECT 1 FROM pg_sleep(60)");
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));
  proxy().Freeze();

  Terminate();

  EXPECT_EQ(server().Wait(2s + kExitSlack), 0);
  EXPECT_THAT(frozen.Await(), FailsWith(kShuttingDown, kUnknown));
  EXPECT_EQ(frozen.Await().status.error_code(), grpc::UNKNOWN);
  proxy().Thaw();
  ExpectCleanExit(0s);
}

TEST_F(ShutdownTest, ReconnectingOrStartingDoesNotDelayIt) {
  StartThroughProxy();
  proxy().FreezeNew();
  proxy().ResetAll();
  ASSERT_TRUE(Eventually([&] { return server().Stats().pool().total_connections() == 0; }));
  Terminate();
  ExpectCleanExit(1s);

  StartThroughProxy({}, {.until = Until::kListening});
  Terminate();
  ExpectCleanExit(1s);
}

}  // namespace
}  // namespace pgkeel::test
