// Sessions through lost connections, frozen links, a silent standby and a drain.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <array>
#include <csignal>
#include <deque>
#include <list>
#include <string>
#include <thread>
#include <vector>

#include "tests/support/copy_calls.h"
#include "tests/support/pool_watch.h"
#include "tests/support/replicated_pair.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

class SessionFaultsTest : public ServerTest {
 protected:
  void CreateT() { sql().Exec("CREATE TABLE t (n int)"); }
  std::int64_t RowsOfT() { return sql().Number("SELECT count(*) FROM t"); }

  // Has a session commit a row in each way that there is, and leaves the last answer unread.
  void SendEveryKindOfCommit(std::list<SessionCall>& sessions, const StreamOptions& how = {}) {
    const std::string insert = "INSERT INTO t VALUES (1)";
    const std::string hush = "SET LOCAL client_min_messages = error";
    const std::vector<std::vector<v1::SessionRequest>> ways = {
        {StatementStep(insert)},
        {StatementsStep({insert, "SELECT 1"})},
        {ScriptStep(hush + ";" + insert)},
        {StatementStep("SET client_min_messages = error"), StatementStep(insert)},
        {ScriptStep("BEGIN;" + hush + ";" + insert), StatementStep("COMMIT")},
        {ScriptStep("BEGIN;" + insert), ScriptStep("COMMIT AND CHAIN")},
        {ScriptStep("BEGIN;" + hush + ";" + insert + "; COMMIT; SELECT 1")},
        {StatementsStep({"BEGIN", hush, insert, "COMMIT", "BEGIN"})},
    };
    for (const std::vector<v1::SessionRequest>& steps : ways) {
      SessionCall& session = sessions.emplace_back(server(), how);
      if (steps.size() > 1) {
        ASSERT_THAT(session.Run(steps.front()), Succeeds());
      }
      session.Send(steps.back());
    }
  }

  static void ExpectEachInDoubt(std::list<SessionCall>& sessions) {
    int way = 0;
    for (SessionCall& session : sessions) {
      const StepAnswer answer = session.Await();
      EXPECT_EQ(answer.failure.outcome(), kUnknown) << "way " << way++ << ": " << answer;
      EXPECT_FALSE(answer.failure.retryable());
    }
    sessions.clear();
  }
};

TEST_F(SessionFaultsTest, ACommitWhoseAnswerIsLostIsUnknown) {
  CreateT();
  sql().Exec(R"(
    CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS
      $$BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NULL; END$$;
    CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON t INITIALLY DEFERRED
      FOR EACH ROW EXECUTE FUNCTION hold();
    SELECT pg_advisory_lock(1))");
  StartThroughProxy();
  std::list<SessionCall> sessions;
  SendEveryKindOfCommit(sessions);
  ASSERT_TRUE(ComeToWaitFor(sql(), "advisory", 8));
  proxy().FreezeExisting();
  sql().Exec("SELECT pg_advisory_unlock(1)");
  ASSERT_TRUE(Eventually([&] { return RowsOfT() == 8; }));

  proxy().ResetAll();

  ExpectEachInDoubt(sessions);
  EXPECT_EQ(RowsOfT(), 8);
}

TEST_F(SessionFaultsTest, ABusySessionOnAnAgedConnectionAlwaysHearsWhyItEnded) {
  Start({{"PGKEEL_MAX_CONNECTION_AGE", "10ms"}});
  const auto reopen_often = [&] {
    for (int i = 0; i < 40; ++i) {
      SessionCall session(server(), {.channel = server().NewChannel()});
      // Steps are sent ahead, so that one is on its way when the server hangs up.
      std::jthread sender([&] {
        while (session.Send(StatementStep("SELECT 1"))) std::this_thread::sleep_for(200us);
      });
      bool answered = false;
      while (session.Next()) answered = true;
      sender.join();
      const Ending ending = session.Finish();
      // A stream may also be refused because the connection aged before it was opened.
      EXPECT_TRUE(ending.failure.reopen_session() || !answered) << ending;
    }
  };
  const std::array<std::jthread, 2> callers = {std::jthread(reopen_often),
                                               std::jthread(reopen_often)};
}

TEST_F(SessionFaultsTest, ACommitThatTheStandbyLacksIsNeverASuccess) {
  UseOwnCluster();
  CreateT();
  ReplicatedPair pair(cluster());
  Start({{"POOL_MAX_SIZE", "12"}});
  pair.FreezeLink();
  std::list<SessionCall> sessions;
  const auto come_to_wait = [&](int commits) {
    return Eventually([&] { return pair.CommitsWaiting() == commits; });
  };
  const auto stop_each_wait = [&](const std::string& how) {
    sql().Exec("SELECT " + how + "(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
  };

  for (const std::string how : {"timeout", "cancel", "pg_cancel_backend", "pg_terminate_backend"}) {
    SCOPED_TRACE(how);
    StreamOptions options = SettingsOption({{"client_min_messages", "error"}});
    if (how == "timeout") Set(options.options.value().mutable_timeout(), 2s);
    SendEveryKindOfCommit(sessions, how == "timeout" ? TimeoutOption(2s) : StreamOptions());
    SessionCall& loading = sessions.emplace_back(server(), options);
    loading.Send(StatementStep("COPY t FROM STDIN"));
    loading.SendCopyData("1\n");
    loading.SendCopyDone();
    if (how == "cancel") Set(options.options.value().mutable_timeout(), 2s);
    CopyInCall load(server(), "COPY t FROM STDIN", options);
    load.Send("1\n");
    load.SendCommit();
    CopyOutCall writing(server(), "COPY (INSERT INTO t VALUES (1) RETURNING n) TO STDOUT", options);
    ASSERT_TRUE(come_to_wait(11));

    if (how == "cancel") {
      for (SessionCall& session : sessions) session.SendCancel();
    } else if (how != "timeout") {
      stop_each_wait(how);
    }

    ExpectEachInDoubt(sessions);
    EXPECT_EQ(load.Finish().failure.outcome(), kUnknown);
    EXPECT_EQ(writing.Finish().failure.outcome(), kUnknown);
    ASSERT_TRUE(come_to_wait(0));
  }
}

TEST_F(SessionFaultsTest, OnlyASessionThatHoldsNothingOutlivesAnOutage) {
  CreateT();
  StartThroughProxy();
  SessionCall empty_handed(server(), SettingsOption({{"app.tenant", "a"}}));
  SessionCall running(server());
  SessionCall open(server());
  SessionCall pinned(server());
  ASSERT_THAT(empty_handed.Run("SELECT 1"), Succeeds());
  ASSERT_THAT(open.Script("BEGIN; INSERT INTO t VALUES (1)"), Succeeds());
  ASSERT_THAT(pinned.Run("SET app.x = 1"), Succeeds());
  running.Send(StatementStep("SELECT pg_sleep(60)"));
  ASSERT_TRUE(ComeToWaitFor(sql(), "PgSleep"));

  proxy().Refuse();
  proxy().ResetAll();

  EXPECT_THAT(open.Finish(), FailsWith(kConnectionFailed, kRolledBack));
  const Ending of_pinned = pinned.Finish();
  EXPECT_EQ(of_pinned.failure.code(), kConnectionFailed);
  EXPECT_FALSE(of_pinned.failure.reopen_session());
  EXPECT_EQ(running.Await().failure.code(), kConnectionFailed);
  for (const char* text : {"INSERT INTO t VALUES (2)", "BEGIN"}) {
    const StepAnswer meanwhile = empty_handed.Run(text);
    EXPECT_EQ(meanwhile.failure.outcome(), kNotExecuted) << meanwhile;
    EXPECT_FALSE(meanwhile.HoldsAConnection());
  }

  proxy().Accept();
  EXPECT_TRUE(Eventually([&] { return empty_handed.Text("SHOW app.tenant") == "a"; }));
  EXPECT_TRUE(Eventually([&] { return running.Text("SELECT count(*) FROM t") == "0"; }));
}

TEST_F(SessionFaultsTest, AFrozenConnectionFailsItsStepInTimeAndEndsOnlyWhatItHeld) {
  CreateT();
  StartThroughProxy(FixedPool(3, {{"PGKEEL_STALL_TIMEOUT", "200ms"}}));
  SessionCall empty_handed(server());
  SessionCall open(server());
  SessionCall pinned(server());
  ASSERT_THAT(open.Script("BEGIN; INSERT INTO t VALUES (1)"), Succeeds());
  ASSERT_THAT(pinned.Run("SELECT pg_advisory_lock(1)"), Succeeds());
  ASSERT_THAT(empty_handed.Run("SELECT 1"), Succeeds());

  proxy().FreezeExisting();

  for (SessionCall* session : {&empty_handed, &open, &pinned}) {
    session->Send(Within(300ms, ScriptStep("SELECT 1")));
  }
  for (SessionCall* session : {&empty_handed, &open, &pinned}) {
    EXPECT_EQ(session->Await().failure.code(), kTimeout);
  }
  EXPECT_EQ(open.Finish().failure.outcome(), kRolledBack);
  EXPECT_NE(pinned.Finish().failure.code(), v1::FAILURE_CODE_UNSPECIFIED);
  proxy().Thaw();
  EXPECT_TRUE(Eventually([&] {
    return empty_handed.Text("SELECT count(*) + pg_try_advisory_xact_lock(1)::int FROM t") == "1";
  }));
}

TEST_F(SessionFaultsTest, AStepThatWaitsBehindAFrozenOneFailsByItsOwnLimit) {
  StartThroughProxy({{"PGKEEL_STALL_TIMEOUT", "10s"}});
  SessionCall session(server());
  ASSERT_THAT(session.Run("BEGIN"), Succeeds());
  proxy().Freeze();
  ASSERT_EQ(session.Run(Within(200ms, StatementStep("SELECT 1"))).failure.code(), kTimeout);
  const Stopwatch watch;

  const StepAnswer late = session.Run(Within(200ms, StatementStep("ROLLBACK")));
  session.Send(StatementStep("ROLLBACK"));
  session.SendCancel();
  const StepAnswer cancelled = session.Await();

  EXPECT_LT(watch.Elapsed(), 5s);
  EXPECT_THAT(late, FailsWith(kTimeout, kNotExecuted));
  EXPECT_EQ(late.transaction, kFailedTransaction);
  EXPECT_THAT(cancelled, FailsWith(v1::FAILURE_CODE_CANCELLED, kNotExecuted));
  proxy().Thaw();
  EXPECT_EQ(session.Run("ROLLBACK").transaction, kNoTransaction);
}

TEST_F(SessionFaultsTest, AStepIsAnsweredInTimeWhileItsCancelIsHeldUp) {
  StartThroughProxy({{"PGKEEL_STALL_TIMEOUT", "10s"}});
  SessionCall session(server());
  ASSERT_TRUE(session.Run(PinStep()).pinned);
  proxy().FreezeCancels();
  session.Send(Within(1s, StatementStep("SELECT pg_sleep(0.3)")));
  ASSERT_TRUE(ComeToWaitFor(sql(), "PgSleep"));
  const Stopwatch watch;

  session.SendCancel();

  EXPECT_FALSE(session.Await().ended);
  EXPECT_LT(watch.Elapsed(), 5s);
  proxy().Thaw();
}

TEST_F(SessionFaultsTest, AStepsTimeRunsFromItsArrival) {
  CreateT();
  Start();
  SessionCall session(server());

  session.Send(StatementStep("SELECT pg_sleep(1.5)"));
  session.Send(Within(200ms, StatementStep("INSERT INTO t VALUES (1)")));

  EXPECT_THAT(session.Await(), Succeeds());
  EXPECT_THAT(session.Await(), FailsWith(kTimeout, kNotExecuted));
  EXPECT_EQ(RowsOfT(), 0);
}

TEST_F(SessionFaultsTest, ALateCancelNeverReachesTheNextStep) {
  StartThroughProxy(FixedPool(1));
  proxy().DelayCancels(200ms);
  SessionCall session(server());
  for (const char* holding : {"SELECT 1", "SET app.x = 1", "BEGIN"}) {
    ASSERT_THAT(session.Run(holding), Succeeds());
    sql().Exec("SELECT pg_advisory_lock(1)");
    session.Send(StatementStep("SELECT pg_advisory_xact_lock(1)"));
    ASSERT_TRUE(ComeToWaitFor(sql(), "advisory"));
    const int before = proxy().Counters().cancel_requests;
    session.SendCancel();
    ASSERT_TRUE(Eventually([&] { return proxy().Counters().cancel_requests > before; }));
    sql().Exec("SELECT pg_advisory_unlock(1)");

    if (session.Await().transaction == kFailedTransaction) session.Run("ROLLBACK");

    EXPECT_THAT(session.Run("SELECT pg_sleep(0.3)"), Succeeds()) << holding;
  }
}

TEST_F(SessionFaultsTest, ADrainEndsEachSessionAsSoonAsItHoldsNothing) {
  CreateT();
  Start();
  std::deque<SessionCall> idle;
  for (int i = 0; i < 20; ++i) idle.emplace_back(server());
  ASSERT_THAT(idle.back().Run("SELECT 1"), Succeeds());
  SessionCall open(server());
  SessionCall pinned(server());
  SessionCall running(server());
  ASSERT_THAT(open.Script("BEGIN; INSERT INTO t VALUES (1)"), Succeeds());
  ASSERT_THAT(pinned.Run("SELECT pg_advisory_lock(1)"), Succeeds());
  running.Send(StatementStep("INSERT INTO t SELECT 2 FROM pg_advisory_xact_lock(1)"));
  running.Send(StatementStep("INSERT INTO t VALUES (0)"));
  ASSERT_TRUE(ComeToWaitFor(sql(), "advisory"));
  const auto expect_told_to_reopen = [](SessionCall& session) {
    const StepAnswer next = session.Await();
    EXPECT_THAT(next, FailsWith(kShuttingDown, kNotExecuted));
    EXPECT_TRUE(next.ended && next.failure.reopen_session()) << next;
  };

  server().Signal(SIGTERM);

  for (SessionCall& session : idle) expect_told_to_reopen(session);
  EXPECT_THAT(open.Run("INSERT INTO t VALUES (3)"), Succeeds());
  EXPECT_THAT(open.Run("COMMIT"), Succeeds());
  expect_told_to_reopen(open);
  EXPECT_THAT(pinned.Run("INSERT INTO t VALUES (4)"), Succeeds());
  EXPECT_THAT(pinned.Run("SELECT pg_advisory_unlock(1)"), Succeeds());
  expect_told_to_reopen(pinned);
  EXPECT_THAT(running.Await(), Succeeds());
  expect_told_to_reopen(running);
  EXPECT_EQ(server().Wait(), 0);  // well within PGKEEL_SHUTDOWN_TIMEOUT
  EXPECT_EQ(sql().Scalar("SELECT ARRAY(TABLE t ORDER BY n)"), "{1,2,3,4}");
}

TEST_F(SessionFaultsTest, AtTheShutdownLimitThoseThatHoldSomethingAreToldThatItIsLost) {
  CreateT();
  Start({{"PGKEEL_SHUTDOWN_TIMEOUT", "1s"}});
  SessionCall open(server());
  SessionCall pinned(server());
  SessionCall running(server());
  ASSERT_THAT(open.Script("BEGIN; INSERT INTO t VALUES (1)"), Succeeds());
  ASSERT_THAT(pinned.Run("SELECT pg_advisory_lock(1)"), Succeeds());
  running.Send(ScriptStep("BEGIN; INSERT INTO t SELECT 2 FROM pg_sleep(60)"));
  ASSERT_TRUE(ComeToWaitFor(sql(), "PgSleep"));

  server().Signal(SIGTERM);

  EXPECT_THAT(running.Await(), FailsWith(kShuttingDown, kRolledBack));
  EXPECT_THAT(open.Finish(), FailsWith(kShuttingDown, kRolledBack));
  for (SessionCall* session : {&open, &pinned}) {
    EXPECT_EQ(session->Finish().failure.code(), kShuttingDown);
    EXPECT_FALSE(session->Finish().failure.reopen_session());
  }
  EXPECT_EQ(server().Wait(), 0);
  EXPECT_TRUE(Eventually([&] { return Backends() == 0; }));
  EXPECT_EQ(RowsOfT(), 0);
}

}  // namespace
}  // namespace pgkeel::test
