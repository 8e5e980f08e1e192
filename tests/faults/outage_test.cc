// The database stopped, restarted, frozen, full or failed over.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <list>
#include <string>

#include "tests/support/paths.h"
#include "tests/support/server_test.h"
#include "tests/support/standard_services.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::Not;

constexpr auto kHealthy = v1::LIFECYCLE_STATE_HEALTHY;
constexpr auto kDegraded = v1::LIFECYCLE_STATE_DEGRADED;
constexpr auto kUnhealthy = v1::LIFECYCLE_STATE_UNHEALTHY;

class OutageTest : public ServerTest {
 protected:
  void OpenTheCircuit() {
    ASSERT_TRUE(
        Eventually([&] { return Query(server(), "SELECT 1").failure.code() == kCircuitOpen; }));
  }

  // The time that a caller who keeps retrying goes unserved.
  std::chrono::nanoseconds TimeToServe(const std::string& statement = "SELECT 1") {
    const Stopwatch watch;
    EXPECT_TRUE(Eventually([&] { return Query(server(), statement).ok(); }));
    return watch.Elapsed();
  }

  // Runs `statement` on that many connections at once.
  std::vector<std::string> OnEach(int connections, const std::string& statement) {
    std::list<BackgroundQuery> calls;
    for (int i = 0; i < connections; ++i)
      calls.emplace_back(server(), statement + " FROM pg_sleep(0.2)");
    std::vector<std::string> answers;
    for (const BackgroundQuery& call : calls) answers.push_back(call.Await().Text());
    return answers;
  }

  void AwaitFirstPing() {
    ASSERT_TRUE(Eventually([&] { return server().Health().has_latency(); }));
  }
};

TEST_F(OutageTest, AStoppedDatabaseFailsCallsAtOnceAndOpensTheCircuit) {
  UseOwnCluster();
  Start();
  cluster().Stop();

  const Answer first = Query(server(), "SELECT 1");
  EXPECT_THAT(first, FailsWith(kConnectionFailed, kNotExecuted));
  EXPECT_EQ(first.status.error_code(), grpc::UNAVAILABLE);
  EXPECT_THAT(first.failure.message(), HasSubstr("refused"));
  EXPECT_LT(first.elapsed, 1s);
  OpenTheCircuit();

  const Answer refused = Query(server(), "SELECT 1");
  EXPECT_THAT(refused, FailsWith(kCircuitOpen, kNotExecuted));
  EXPECT_LT(ToChrono(refused.failure.duration()), 200ms);
  EXPECT_TRUE(refused.failure.retryable());
  EXPECT_GT(ToChrono(refused.failure.retry_after()), 0s);
  EXPECT_EQ(refused.failure.state(), kUnhealthy);
  EXPECT_EQ(refused.failure.circuit(), v1::CIRCUIT_STATE_OPEN);
  const v1::HealthResponse health = server().Health();
  EXPECT_THAT(health.last_error(), HasSubstr("refused"));
  EXPECT_GE(health.recent_failures(), 5U);
  EXPECT_GE(health.consecutive_failures(), 5U);
  EXPECT_LT(health.uptime_percent_1h(), 100);
  EXPECT_TRUE(IsServing(server(), ""));
  EXPECT_FALSE(IsServing(server(), "pgkeel.v1.DatabaseService"));
}

TEST_F(OutageTest, AfterALongOutageRetryingCallersAreServedWithinASecond) {
  UseOwnCluster();
  // As after minutes of backoff: no scheduled attempt will come in time.
  Start({{"PGKEEL_RECONNECT_MIN_DELAY", "1m"},
         {"PGKEEL_RECONNECT_MAX_DELAY", "1m"},
         {"PGKEEL_SEARCH_PATH", "\"my schema\", public"},
         {"PGKEEL_LOCK_TIMEOUT", "7s"}});
  cluster().Stop(StopMode::kImmediate);
  OpenTheCircuit();

  cluster().Start();

  EXPECT_LT(TimeToServe(), 1s);
  EXPECT_TRUE(server().WaitForState(kHealthy, 2s));
  EXPECT_TRUE(IsServing(server(), "pgkeel.v1.DatabaseService"));
  EXPECT_THAT(
      OnEach(
          4,
          "SELECT concat_ws('|', current_setting('search_path'), current_setting('lock_timeout'), "
          "current_setting('idle_in_transaction_session_timeout'))"),
      testing::Each("\"my schema\", public|7s|1min"));
  std::vector<v1::LifecycleState> states;
  const v1::StatsResponse stats = server().Stats();
  for (const v1::StateChange& change : stats.state_changes()) states.push_back(change.state());
  std::erase(states, kDegraded);
  EXPECT_THAT(states, ElementsAre(kHealthy, kUnhealthy, v1::LIFECYCLE_STATE_RECOVERING, kHealthy));
  EXPECT_EQ(server().Metric("pgkeel_recovery_seconds_count"), 1);
}

TEST_F(OutageTest, WithNoCallersItRecoversByNumberedAttempts) {
  StartThroughProxy(
      {{"PGKEEL_RECONNECT_MIN_DELAY", "50ms"}, {"PGKEEL_RECONNECT_MAX_DELAY", "400ms"}});
  proxy().Refuse();
  proxy().ResetAll();
  ASSERT_TRUE(server().WaitForLog("connect_failed", 6));

  proxy().Accept();

  EXPECT_TRUE(server().WaitForState(kHealthy));
  EXPECT_TRUE(Eventually([&] { return server().Health().circuit() == v1::CIRCUIT_STATE_CLOSED; }));
  const auto attempts = server().Events("connect_failed");
  for (int i = 0; i < 6; ++i) {
    EXPECT_EQ(attempts.at(i).fields.at("attempt"), std::to_string(i + 1));
    const double ceiling = std::min(0.05 * (1 << i), 0.4);
    EXPECT_NEAR(std::stod(attempts.at(i).fields.at("retry_in_seconds")), ceiling * 0.9,
                ceiling * 0.11);
  }
}

TEST_F(OutageTest, NoCallFailsAfterARestartOrAMassTermination) {
  UseOwnCluster();
  Start({{"POOL_MIN_SIZE", "8"}});
  for (const StopMode mode : {StopMode::kFast, StopMode::kImmediate}) {
    cluster().Restart(mode);
    EXPECT_THAT(OnEach(10, "SELECT 1"), testing::Each("1"));
  }
  for (int i = 0; i < 7; ++i) {
    TerminateBackends();
    ASSERT_EQ(Query(server(), "SELECT 1").Text(), "1");
    ASSERT_TRUE(Eventually([&] { return server().Stats().pool().idle_connections() >= 8; }));
  }
  EXPECT_EQ(server().Metric("pgkeel_circuit_openings_total"), 0);
}

TEST_F(OutageTest, ABackendEndedJustBeforeACallCostsNothing) {
  sql().Exec("CREATE TABLE t (n int)");
  StartThroughProxy({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});
  AwaitFirstPing();
  proxy().FreezeExisting();
  TerminateBackends();
  const BackgroundQuery call(server(), "INSERT INTO t VALUES (1)");
  ASSERT_TRUE(Eventually([&] { return server().Stats().pool().active_connections() == 1; }));

  proxy().Thaw();

  EXPECT_THAT(call.Await(), Succeeds());
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 1);
}

TEST_F(OutageTest, SilentlyDeadIdleConnectionsAreReplacedTogether) {
  StartThroughProxy({{"POOL_MIN_SIZE", "8"}, {"POOL_VALIDATION_IDLE_TIME", "100ms"}});
  AwaitFirstPing();
  proxy().FreezeExisting();
  sql().Exec("SELECT pg_sleep(0.2)");

  const Answer answer = Query(server(), "SELECT 1");

  EXPECT_THAT(answer, Succeeds());
  EXPECT_LT(answer.elapsed, 3s);
  EXPECT_EQ(server().Stats().recycles().at("check_failed"), 8U);
  EXPECT_TRUE(Eventually([&] { return server().Stats().pool().idle_connections() == 8; }));
  EXPECT_EQ(server().Health().circuit(), v1::CIRCUIT_STATE_CLOSED);
}

TEST_F(OutageTest, TheMonitorNoticesAFreezeWithNoCalls) {
  StartThroughProxy(
      {{"PGKEEL_HEALTH_CHECK_INTERVAL", "100ms"}, {"PGKEEL_HEALTH_CHECK_TIMEOUT", "500ms"}});
  proxy().Freeze();

  EXPECT_TRUE(server().WaitForState(kUnhealthy));

  EXPECT_GE(server().Stats().failed_health_checks(), 1U);
}

TEST_F(OutageTest, AFrozenNetworkFailsCallsInUnderThreeSeconds) {
  StartThroughProxy({{"POOL_VALIDATION_IDLE_TIME", "100ms"}});
  AwaitFirstPing();
  proxy().Freeze();
  sql().Exec("SELECT pg_sleep(0.2)");

  for (int i = 0; i < 2; ++i) {  // through validation, and then through connecting alone
    const Answer answer = Query(server(), "SELECT 1");
    EXPECT_THAT(answer, FailsWith(kConnectionFailed, kNotExecuted));
    EXPECT_LT(ToChrono(answer.failure.duration()), 3s);
  }

  // The probes that are stuck stay stuck, and do not hold up the next.
  proxy().ThawNew();
  EXPECT_LT(TimeToServe(), 1500ms);
}

TEST_F(OutageTest, AServerThatGoesSilentAfterTheLoginIsGivenUp) {
  proxy().Arm({.type = 'Q', .containing = "pg_type", .fault = Fault::kFreezeBefore});

  StartThroughProxy({{"POOL_MIN_SIZE", "1"}, {"PGKEEL_CONNECT_TIMEOUT", "500ms"}});

  EXPECT_THAT(server().Events("connect_failed").at(0).message, HasSubstr("no answer"));
  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
}

TEST_F(OutageTest, ANameLookupThatNeverAnswersHoldsNothingUp) {
  Start({{"DATABASE_URL", "postgresql://postgres@stuck.invalid/db"},
         {"LD_PRELOAD", StuckCalls()},
         {"PGKEEL_REQUIRE_DATABASE_AT_START", "false"},
         {"PGKEEL_CONNECT_TIMEOUT", "1s"}},
        {.until = Until::kListening});
  EXPECT_FALSE(IsServing(server(), ""));

  const Answer answer = Query(server(), "SELECT 1");

  EXPECT_THAT(answer, FailsWith(kConnectionFailed, kNotExecuted));
  EXPECT_LT(answer.elapsed, 3s);
  EXPECT_TRUE(server().WaitForState(kUnhealthy));
  EXPECT_THAT(server().Health().last_error(), HasSubstr("name server"));
  server().Signal(SIGTERM);
  EXPECT_EQ(server().Wait(5s), 0);
}

TEST_F(OutageTest, AnUnreachableDatabaseStopsTheStartAfterThreeRetries) {
  proxy().Refuse();

  const Finished run = RunServerToEnd(
      {{"DATABASE_URL", cluster().Url({.password = "hunter2", .port = proxy().port()})},
       {"PGKEEL_RECONNECT_MIN_DELAY", "20ms"}});

  EXPECT_EQ(run.exit_code, 1);
  EXPECT_EQ(FindLogEvents(run.err, "connect_failed").size(), 4U);
  EXPECT_THAT(FindLogEvents(run.err, "start_failed").at(0).message, HasSubstr("refused"));
  EXPECT_THAT(run.err, Not(HasSubstr("hunter2")));
}

TEST_F(OutageTest, WhenTheDatabaseIsNotRequiredItStartsUnhealthy) {
  proxy().Refuse();
  StartThroughProxy({{"PGKEEL_REQUIRE_DATABASE_AT_START", "false"}});
  EXPECT_EQ(server().Health().state(), kUnhealthy);
  EXPECT_TRUE(IsServing(server(), ""));

  proxy().Accept();

  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
  EXPECT_TRUE(server().WaitForState(kHealthy));
}

TEST_F(OutageTest, ShortOfConnectionsItServesDegradedAndThenGrows) {
  UseOwnCluster({{"max_connections", "6"},
                 {"superuser_reserved_connections", "0"},
                 {"max_wal_senders", "0"}});
  sql().Exec("SELECT");
  std::vector<Sql> others;
  for (int i = 0; i < 3; ++i) others.push_back(cluster().Connect());
  Start({{"POOL_MIN_SIZE", "5"},
         {"PGKEEL_RECONNECT_MIN_DELAY", "100ms"},
         {"PGKEEL_RECONNECT_MAX_DELAY", "200ms"}});
  EXPECT_EQ(server().Health().state(), kDegraded);
  EXPECT_THAT(server().Health().reason(), HasSubstr("too many clients"));

  EXPECT_THAT(OnEach(10, "SELECT 1"), testing::Each("1"));
  // The adaptive limit is halved meanwhile.
  EXPECT_LT(
      ToChrono(Query(server(), "SELECT 1", {}, kNoDeadline).response.info().statement_timeout()),
      5s);
  ASSERT_TRUE(server().WaitForLog("connect_failed", 6));
  EXPECT_EQ(server().Health().state(), kDegraded);
  EXPECT_EQ(server().Metric("pgkeel_circuit_openings_total"), 0);

  others.clear();
  EXPECT_TRUE(server().WaitForState(kHealthy));
  EXPECT_EQ(server().Stats().pool().total_connections(), 5U);
}

TEST_F(OutageTest, ARotatedPasswordNeedsNoRestart) {
  const std::string role = cluster().CreateRole("first");
  const TempDir folder;
  Start({{"DATABASE_URL", cluster().Url({.user = role, .database = database()})},
         {"PGKEEL_PASSWORD_FILE", folder.Write("password", "first\n")}});

  sql().Exec("ALTER ROLE " + role + " PASSWORD 'it''s \\second'");
  folder.Write("password", "it's \\second\n");
  TerminateBackends();

  EXPECT_EQ(Query(server(), "SELECT current_user").Text(), role);
}

TEST_F(OutageTest, ARefusedLoginIsNotHammered) {
  const std::string role = cluster().CreateRole("right");
  Start(
      {{"DATABASE_URL",
        cluster().Url(
            {.user = role, .password = "hunter2", .database = database(), .port = proxy().port()})},
       {"PGKEEL_REQUIRE_DATABASE_AT_START", "false"},
       {"PGKEEL_RECONNECT_MIN_DELAY", "1m"},
       {"PGKEEL_RECONNECT_MAX_DELAY", "1m"},
       {"POOL_MIN_SIZE", "4"}});

  for (const Stopwatch watch; watch.Elapsed() < 700ms;) {
    const Answer answer = Query(server(), "SELECT 1");
    ASSERT_THAT(answer, FailsWith(kConnectionFailed, kNotExecuted));
    ASSERT_THAT(answer.status.error_message(),
                AllOf(HasSubstr("authentication failed"), Not(HasSubstr("hunter2"))));
    ASSERT_GT(ToChrono(answer.failure.retry_after()), 30s);
  }

  // One for each of the pool's places, and one that asks for the refusal's SQLSTATE.
  EXPECT_EQ(proxy().Counters().connections, 5);
}

TEST_F(OutageTest, WritesResumeOnAPromotedStandby) {
  UseOwnCluster();
  sql().Exec("CREATE TABLE t (n int)");
  const auto standby = cluster().StartStandby();
  cluster().WaitForReplay(*standby);
  // The standby is listed first, and is passed over while it is one.
  Start(
      {{"DATABASE_URL", "postgresql://postgres@127.0.0.1:" + std::to_string(standby->port()) +
                            ",127.0.0.1:" + std::to_string(cluster().port()) + "/" + database()}});
  EXPECT_EQ(Query(server(), "SELECT pg_is_in_recovery()").Text(), "false");
  ASSERT_THAT(Query(server(), "INSERT INTO t VALUES (1)"), Succeeds());
  cluster().WaitForReplay(*standby);

  cluster().Stop(StopMode::kImmediate);
  EXPECT_LT(TimeToServe("SELECT count(*) FROM t"), 2s);
  EXPECT_TRUE(server().WaitForLog("server_read_only"));
  standby->Promote();

  EXPECT_LT(TimeToServe("INSERT INTO t VALUES (2)"), 2s);
  EXPECT_EQ(standby->Connect(database()).Number("SELECT count(*) FROM t"), 2);
}

TEST_F(OutageTest, AShortConnectTimeoutStillReachesTheHostAfterASilentOne) {
  proxy().FreezeNew();
  Start({{"PGKEEL_CONNECT_TIMEOUT", "800ms"},
         {"DATABASE_URL", "postgresql://postgres@127.0.0.1:" + std::to_string(proxy().port()) +
                              ",127.0.0.1:" + std::to_string(cluster().port()) + "/" + database() +
                              "?sslmode=disable&gssencmode=disable"}});
  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
}

TEST_F(OutageTest, ThePoolLeavesAStandbyWhenNewConnectionsReachThePrimary) {
  UseOwnCluster();
  sql().Exec("CREATE TABLE t (n int)");
  const auto standby = cluster().StartStandby();
  cluster().WaitForReplay(*standby);
  proxy().Retarget(standby->port());
  StartThroughProxy({{"POOL_MIN_SIZE", "4"}});
  proxy().Retarget(cluster().port());
  v1::QueryRequest own_fault = Request("INSERT INTO t VALUES (1)");
  own_fault.mutable_options()->set_read_only(true);
  EXPECT_THAT(Query(server(), own_fault), FailsWith(kQueryError, kRolledBack));
  EXPECT_TRUE(server().Stats().recycles().empty());

  EXPECT_THAT(Query(server(), "INSERT INTO t VALUES (1)"), Succeeds());

  EXPECT_THAT(OnEach(4, "SELECT pg_is_in_recovery()"), testing::Each("false"));
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 1);
}

TEST_F(OutageTest, WritesToADeliberateStandbyDoNotChurnThePool) {
  sql().Exec("CREATE TABLE t (n int); ALTER DATABASE " + database() +
             " SET default_transaction_read_only = on");
  Start();
  const Stopwatch watch;

  for (int i = 0; i < 50; ++i) {
    ASSERT_EQ(Query(server(), "INSERT INTO t VALUES (1)").failure.postgres().sqlstate(), "25006");
  }

  EXPECT_LE(server().Stats().recycles().at("read_only"), 1U + watch.Elapsed() / 1s);
}

TEST_F(OutageTest, ACommitThatItsStandbyNeverConfirmedIsNotAcknowledged) {
  UseOwnCluster();
  sql().Exec("CREATE TABLE t (n int)");
  cluster().Configure({{"synchronous_standby_names", "absent"}});
  cluster().Restart();
  sql().Exec("SET synchronous_commit = local");
  v1::QueryRequest request = Request("INSERT INTO t VALUES (1)");
  (*request.mutable_options()->mutable_settings())["synchronous_commit"] = "on";

  EXPECT_THAT(Query(Start(), request, 2500ms), FailsWith(kTimeout, kUnknown));
}

}  // namespace
}  // namespace pgkeel::test
