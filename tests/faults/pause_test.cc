// Pause and Resume: switchovers that no caller notices, and pauses that go wrong.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <atomic>
#include <csignal>
#include <future>
#include <string>
#include <vector>

#include "tests/support/admin_calls.h"
#include "tests/support/keyed_calls.h"
#include "tests/support/listen_call.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::HasSubstr;

class PauseTest : public ServerTest {
 protected:
  void AwaitWaiting(std::uint32_t count) {
    ASSERT_TRUE(Eventually([&] { return server().Health().pool().waiting_requests() == count; }));
  }

  void ExpectNoOutage() {
    const v1::HealthResponse health = server().Health();
    EXPECT_EQ(health.state(), v1::LIFECYCLE_STATE_HEALTHY);
    EXPECT_EQ(health.circuit(), v1::CIRCUIT_STATE_CLOSED);
    EXPECT_EQ(health.recent_failures(), 0U);
    EXPECT_EQ(server().Stats().state_changes_size(), 1);
  }
};

TEST_F(PauseTest, ASwitchoverUnder32WritersFailsNoCallAndLosesNoWrite) {
  UseOwnCluster();
  sql().Exec("CREATE TABLE t (n bigint PRIMARY KEY)");
  const auto standby = cluster().StartStandby();
  Start({{"DATABASE_URL", "postgresql://postgres@127.0.0.1:" + std::to_string(cluster().port()) +
                              ",127.0.0.1:" + std::to_string(standby->port()) + "/" + database()}});
  std::atomic<std::int64_t> sent = 0;
  std::atomic<bool> stop = false;
  std::vector<std::future<void>> writers(32);
  for (auto& writer : writers) {
    writer = std::async(std::launch::async, [&] {
      while (!stop)
        EXPECT_THAT(Query(server(), "INSERT INTO t VALUES ($1)", {Int(++sent)}, 30s), Succeeds());
    });
  }
  EXPECT_TRUE(Eventually([&] { return sent > 300; }));

  EXPECT_THAT(Pause(server()), Succeeds());
  EXPECT_TRUE(Eventually([&] { return Backends() == 0; }));
  cluster().Stop();  // which sends the standby all that is left
  standby->Promote();
  AwaitWaiting(32);
  const auto resumed = Resume(server());
  const std::int64_t at_resume = sent;
  EXPECT_TRUE(Eventually([&] { return sent > at_resume + 300; }));
  stop = true;
  writers.clear();

  EXPECT_TRUE(resumed.response.was_paused());
  EXPECT_EQ(resumed.response.waiting(), 32U);
  EXPECT_EQ(resumed.response.server(), "127.0.0.1:" + std::to_string(standby->port()));
  EXPECT_TRUE(resumed.response.writable());
  EXPECT_EQ(standby->Connect(database()).Number("SELECT count(*) FROM t"), sent);
  ExpectNoOutage();
}

TEST_F(PauseTest, ATransactionOrAPinnedSessionFailsThePauseAndIsNamed) {
  Start({{"POOL_MAX_SIZE", "4"}});
  Txn txn(server());
  ASSERT_EQ(txn.Text("SELECT 1"), "1");
  SessionCall pinned(server());
  ASSERT_THAT(pinned.Run("SET app.x = 'kept'"), Succeeds());
  SessionCall idle(server());
  ASSERT_THAT(idle.Run("SELECT 1"), Succeeds());
  const std::uint64_t txn_id =
      AwaitCall(server(), "SELECT", v1::CALL_STATE_IDLE_IN_TRANSACTION).id();
  const std::uint64_t session_id = AwaitCall(server(), "SET", v1::CALL_STATE_PINNED).id();

  const auto refused = Pause(server(), kPatience, 300ms);

  EXPECT_THAT(refused, FailsWith(kTimeout, kNotExecuted));
  EXPECT_THAT(refused.failure.message(), AllOf(HasSubstr("Transaction " + std::to_string(txn_id)),
                                               HasSubstr("Session " + std::to_string(session_id))));
  EXPECT_FALSE(server().Health().paused());
  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
  EXPECT_EQ(pinned.Text("SHOW app.x"), "kept");
  EXPECT_EQ(server().Metric(R"(pgkeel_pauses_total{result="failed"})"), 1);

  // Those that hold a connection go on during the next attempt, and the last to let go completes
  // it.
  auto pausing = std::async(std::launch::async, [&] { return Pause(server()); });
  EXPECT_THAT(txn.Commit(), Succeeds());
  EXPECT_THAT(pinned.Run("DISCARD ALL"), Succeeds());
  EXPECT_THAT(pausing.get(), Succeeds());
  idle.Send(StatementStep("SELECT 'after'"));
  AwaitWaiting(1);
  EXPECT_THAT(Resume(server()), Succeeds());
  EXPECT_EQ(idle.Await().Text(), "after");
  ExpectNoOutage();
}

TEST_F(PauseTest, APauseThatIsNeverResumedEndsAtItsLimit) {
  Start();
  const Stopwatch watch;
  ASSERT_THAT(Pause(server(), kPatience, 2s), Succeeds());

  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());

  EXPECT_GE(watch.Elapsed(), 2s);
  EXPECT_TRUE(server().WaitForLog("pause_expired"));
  EXPECT_EQ(server().Metric(R"(pgkeel_pauses_total{result="expired"})"), 1);
  EXPECT_FALSE(Resume(server()).response.was_paused());
  ExpectNoOutage();
}

TEST_F(PauseTest, CallsWaitWithinTheirBudgetsAndTheBoundedQueueWhileTheDatabaseIsGone) {
  StartThroughProxy({{"POOL_TIMEOUT", "100ms"},
                     {"POOL_MAX_WAITERS", "2"},
                     {"PGKEEL_HEALTH_CHECK_INTERVAL", "20ms"}});
  ASSERT_THAT(Pause(server()), Succeeds());
  proxy().Refuse();
  proxy().ResetAll();
  const BackgroundQuery patient(server(), "SELECT 'patient'");
  AwaitWaiting(1);

  v1::QueryRequest brief = Request("SELECT 1");
  Set(brief.mutable_options()->mutable_timeout(), 500ms);
  const Answer late = Query(server(), brief);
  const BackgroundQuery second(server(), "SELECT 'second'");
  AwaitWaiting(2);
  const Answer overflow = Query(server(), "SELECT 1");

  EXPECT_THAT(late, FailsWith(kPoolExhausted, kNotExecuted));
  EXPECT_GE(late.elapsed, 400ms);
  EXPECT_THAT(late.failure.message(), HasSubstr("paused"));
  EXPECT_THAT(overflow, FailsWith(kPoolExhausted, kNotExecuted));
  EXPECT_TRUE(server().Health().paused());
  EXPECT_EQ(server().Metric("pgkeel_paused"), 1);
  EXPECT_EQ(ListCalls(server()).response.calls_size(), 2);
  ExpectNoOutage();

  // A Resume that comes too early says so, and costs the waiting calls nothing.
  EXPECT_THAT(Resume(server()).response.problem(), HasSubstr("refused"));
  EXPECT_FALSE(server().Health().paused());
  proxy().Accept();
  EXPECT_EQ(patient.Await().Text(), "patient");
  EXPECT_EQ(second.Await().Text(), "second");
}

TEST_F(PauseTest, ABufferableWriteIsBufferedWhenThePauseOutlastsIt) {
  const TempDir spool;
  sql().Exec("CREATE TABLE t (n int)");
  // The margins leave a slow disk time for its sync.
  Start({{"PGKEEL_SPOOL_DIR", spool.Path("spool")},
         {"PGKEEL_MIN_MARGIN", "2s"},
         {"PGKEEL_MAX_MARGIN", "2s"}});
  ASSERT_THAT(Pause(server()), Succeeds());

  const Answer answer = Query(server(), Bufferable("k", "INSERT INTO t VALUES (1)"), 7s);

  EXPECT_EQ(answer.response.info().write_state(), v1::WRITE_STATE_BUFFERED) << answer;
  ASSERT_THAT(Resume(server()), Succeeds());
  EXPECT_TRUE(Eventually([&] { return sql().Number("SELECT count(*) FROM t") == 1; }));
}

TEST_F(PauseTest, ABufferableWriteIsBufferedWhileAPauseWaitsForARunningCall) {
  const TempDir spool;
  sql().Exec("CREATE TABLE t (n int)");
  Start({{"PGKEEL_SPOOL_DIR", spool.Path("spool")}, {"POOL_TIMEOUT", "300ms"}});
  Txn txn(server());
  ASSERT_EQ(txn.Text("SELECT 1"), "1");
  auto pausing = std::async(std::launch::async, [&] { return Pause(server()); });
  ASSERT_TRUE(Eventually([&] { return !Query(server(), Request("SELECT 1"), 500ms).ok(); }));

  const Answer answer = Query(server(), Bufferable("k", "INSERT INTO t VALUES (1)"), 3s);

  EXPECT_EQ(answer.response.info().write_state(), v1::WRITE_STATE_BUFFERED) << answer;
  EXPECT_THAT(txn.Commit(), Succeeds());
  ASSERT_THAT(pausing.get(), Succeeds());
  ASSERT_THAT(Resume(server()), Succeeds());
  EXPECT_TRUE(Eventually([&] { return sql().Number("SELECT count(*) FROM t") == 1; }));
}

TEST_F(PauseTest, SigtermDuringAPauseRefusesTheWaitingCallsUnexecuted) {
  sql().Exec("CREATE TABLE t (n int)");
  Start({{"PGKEEL_SHUTDOWN_TIMEOUT", "5m"}});
  ASSERT_THAT(Pause(server()), Succeeds());
  const BackgroundQuery waiting(server(), "INSERT INTO t VALUES (1)");
  AwaitWaiting(1);

  server().Signal(SIGTERM);

  EXPECT_THAT(waiting.Await(), FailsWith(kShuttingDown, kNotExecuted));
  EXPECT_EQ(server().Wait(), 0);
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);
}

TEST_F(PauseTest, SigtermOrResumeBeforeAPauseIsCompleteFailsItAndLetsCallsFinish) {
  Start({{"POOL_MAX_SIZE", "4"}});
  Txn txn(server());
  ASSERT_EQ(txn.Text("SELECT 1"), "1");
  const auto begin_pause = [&] {
    auto pausing = std::async(std::launch::async, [&] { return Pause(server()); });
    v1::QueryRequest probe = Request("SELECT 1");
    Set(probe.mutable_options()->mutable_timeout(), 100ms);
    EXPECT_TRUE(Eventually([&] {
      return Query(server(), probe).failure.message().find("paused") != std::string::npos;
    }));
    return pausing;
  };

  auto overtaken = begin_pause();
  EXPECT_TRUE(Resume(server()).response.was_paused());
  EXPECT_THAT(overtaken.get(), FailsWith(v1::FAILURE_CODE_CANCELLED, kNotExecuted));

  auto stopped = begin_pause();
  const BackgroundQuery waiting(server(), "SELECT 1");
  AwaitWaiting(1);
  server().Signal(SIGTERM);
  EXPECT_THAT(stopped.get(), FailsWith(kShuttingDown, kNotExecuted));
  EXPECT_THAT(waiting.Await(), Succeeds());
  EXPECT_THAT(txn.Commit(), Succeeds());
  EXPECT_EQ(server().Wait(), 0);
}

TEST_F(PauseTest, ASecondPauseSetsANewLimitAndABadLimitIsRefused) {
  Start();
  EXPECT_THAT(Pause(server(), kPatience, 0s), FailsWith(kInvalidRequest, kNotExecuted));
  EXPECT_THAT(Pause(server(), kPatience, 2h), FailsWith(kInvalidRequest, kNotExecuted));
  EXPECT_FALSE(server().Health().paused());

  EXPECT_LE(ToChrono(Pause(server()).response.ends_in()), 60s);
  EXPECT_GT(ToChrono(Pause(server(), kPatience, 10min).response.ends_in()), 9min);
  EXPECT_GT(ToChrono(server().Health().pause_ends_in()), 9min);
}

TEST_F(PauseTest, ANewSubscriberWaitsForThePauseToEnd) {
  StartThroughProxy();
  ASSERT_THAT(Pause(server()), Succeeds());
  proxy().Refuse();
  ListenCall subscriber(server(), {"c"});
  ASSERT_TRUE(server().WaitForLog("listener_failed", 2));

  proxy().Accept();
  ASSERT_THAT(Resume(server()), Succeeds());

  EXPECT_EQ(subscriber.Next(), ListenCall::kListening);
}

}  // namespace
}  // namespace pgkeel::test
