// The time limits and cancels of a Session.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <thread>

#include "tests/support/pool_watch.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::Gt;
using testing::HasSubstr;
using testing::Le;

class SessionLimitsTest : public ServerTest {
 protected:
  // In milliseconds, for a step with that budget. Zero leaves it to the session.
  static int LimitOf(SessionCall& session, std::chrono::milliseconds budget = 0ms) {
    const v1::SessionRequest step =
        StatementStep("SELECT setting FROM pg_settings WHERE name = 'statement_timeout'");
    const StepAnswer answer = session.Run(budget == 0ms ? step : Within(budget, step));
    EXPECT_THAT(answer, Succeeds());
    return answer.ok() ? std::stoi(answer.Text()) : -1;
  }

  static auto About(int seconds) { return AllOf(Gt(seconds * 1000 - 9000), Le(seconds * 1000)); }
};

TEST_F(SessionLimitsTest, EachStepsBudgetBecomesItsStatementTimeout) {
  Start({{"PGKEEL_MAX_STREAM_TIMEOUT", "100s"}});
  SessionCall plain(server(), {.deadline = kNoDeadline});
  StreamOptions how = TimeoutOption(40s);
  how.deadline = kNoDeadline;
  SessionCall limited(server(), how);
  for (const char* state : {"SELECT 1", "BEGIN", "SET statement_timeout = 0", "COMMIT",
                            "SET statement_timeout = '1h'", "RESET ALL", "DISCARD ALL"}) {
    SCOPED_TRACE(state);
    ASSERT_THAT(plain.Run(state), Succeeds());
    ASSERT_THAT(limited.Run(state), Succeeds());
    EXPECT_THAT(LimitOf(plain), About(100));
    EXPECT_THAT(LimitOf(plain, 20s), About(20));
    EXPECT_THAT(LimitOf(plain, 1h), About(100));
    EXPECT_THAT(LimitOf(limited, 70s), About(70));
    EXPECT_THAT(LimitOf(limited), About(40));
  }
  SessionCall with_deadline(server(), {.deadline = 30s});
  EXPECT_THAT(LimitOf(with_deadline), About(30));
}

TEST_F(SessionLimitsTest, TheSessionsOwnLowerTimeoutLastsAsOnAConnection) {
  SessionCall session(Start(), TimeoutOption(50s));
  Sql direct = cluster().Connect(database());
  for (const char* text : {
           "SET statement_timeout = '30s'",
           "BEGIN",
           "SET statement_timeout = '31s'",
           "ROLLBACK",
           "BEGIN",
           "SET LOCAL statement_timeout = '32s'",
           "SAVEPOINT s",
           "SET statement_timeout = '33s'",
           "ROLLBACK TO s",
           "COMMIT",
           "BEGIN",
           "RESET statement_timeout",
           "ROLLBACK",
           "BEGIN",
           "SELECT set_config('statement_timeout', '34s', false)",
           "COMMIT",
           "RESET statement_timeout",
           "BEGIN; SET statement_timeout = '35s'",
           "ROLLBACK",
           "SET statement_timeout = '36s'",
           "RESET ALL",
           "SET statement_timeout = '37s'",
           "DISCARD ALL",
           "BEGIN; SET LOCAL statement_timeout = '38s'",
           "COMMIT",
       }) {
    SCOPED_TRACE(text);
    ASSERT_THAT(session.Script(text), Succeeds());
    direct.Exec(text);
    const std::int64_t own =
        direct.Number("SELECT setting FROM pg_settings WHERE name = 'statement_timeout'");

    EXPECT_THAT(LimitOf(session, 20s), About(20));
    if (own == 0) {
      EXPECT_THAT(LimitOf(session), About(50));
    } else {
      EXPECT_EQ(LimitOf(session), own);
    }
  }

  session.Run("SET statement_timeout = '100ms'");
  EXPECT_THAT(session.Run("SELECT pg_sleep(30)"), FailsWith(kTimeout, kRolledBack));
}

TEST_F(SessionLimitsTest, AStepThatIsStoppedLeavesTheSessionUsableWithATrueOutcome) {
  sql().Exec("CREATE TABLE t (n int)");
  SessionCall session(Start(WideMargin()));
  const std::string pid = session.Text("SELECT pg_backend_pid(), pg_advisory_lock(1)");
  const std::string insert = "INSERT INTO t VALUES (1)";
  const std::string sleep = "SELECT pg_sleep(60)";
  for (const v1::SessionRequest& step :
       {StatementStep("INSERT INTO t SELECT 1 FROM pg_sleep(60)"), StatementsStep({insert, sleep}),
        ScriptStep("SET LOCAL statement_timeout = 0;" + insert + ";" + sleep)}) {
    SCOPED_TRACE(step.ShortDebugString());
    for (const auto after : {kNoTransaction, kFailedTransaction}) {
      if (after == kFailedTransaction) session.Script("BEGIN; SAVEPOINT s");
      const StepAnswer late = session.Run(Within(700ms, step));
      EXPECT_THAT(late, FailsWith(kTimeout, kRolledBack));
      EXPECT_EQ(late.transaction, after);

      if (after == kFailedTransaction) session.Run("ROLLBACK TO s");
      session.Send(step);
      ASSERT_TRUE(ComeToWaitFor(sql(), "PgSleep"));
      session.SendCancel();
      const StepAnswer cancelled = session.Await();
      EXPECT_THAT(cancelled, FailsWith(v1::FAILURE_CODE_CANCELLED, kRolledBack));
      EXPECT_EQ(cancelled.transaction, after);
    }
    EXPECT_EQ(session.Script("ROLLBACK TO s; COMMIT; SELECT pg_backend_pid()").Text(), pid);
  }
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);
}

TEST_F(SessionLimitsTest, TheBudgetBoundsAStepAsAWhole) {
  SessionCall session(Start(WideMargin()));
  std::string script;
  for (int i = 0; i < 300; ++i) script += "SELECT pg_sleep(0.1);";
  for (const v1::SessionRequest& step :
       {ScriptStep(script),
        StatementsStep(std::vector<std::string>(300, "SELECT pg_sleep(0.1)"))}) {
    const Stopwatch watch;
    EXPECT_THAT(session.Run(Within(800ms, step)), FailsWith(kTimeout, kRolledBack));
    EXPECT_LT(watch.Elapsed(), 10s);
    EXPECT_EQ(session.Text("SELECT 1"), "1");
  }
}

TEST_F(SessionLimitsTest, ACancelStopsOnlyTheRunningStep) {
  SessionCall session(Start());
  session.Send(StatementStep("SELECT pg_sleep(60)"));
  session.Send(StatementStep("SELECT 'next' FROM pg_sleep(0.05)"));
  ASSERT_TRUE(ComeToWaitFor(sql(), "PgSleep"));

  session.SendCancel();

  EXPECT_EQ(session.Await().failure.code(), v1::FAILURE_CODE_CANCELLED);
  EXPECT_EQ(session.Await().Text(), "next");
}

TEST_F(SessionLimitsTest, SilenceEndsATransactionAndThenAPinButNeverAnEmptySession) {
  sql().Exec("CREATE TABLE t (n int)");
  Start({{"PGKEEL_TRANSACTION_IDLE_TIMEOUT", "500ms"}, {"PGKEEL_SESSION_IDLE_TIMEOUT", "1s"}});
  SessionCall empty_handed(server());
  SessionCall open(server());
  SessionCall failed(server());
  SessionCall pinned(server());
  ASSERT_THAT(empty_handed.Run("SELECT 1"), Succeeds());
  const Stopwatch watch;
  ASSERT_THAT(pinned.Run("SELECT pg_advisory_lock(1)"), Succeeds());
  ASSERT_EQ(failed.Script("BEGIN; SELECT 1 / 0").transaction, kFailedTransaction);
  // Waiting for PostgreSQL is not silence.
  ASSERT_THAT(open.Script("BEGIN; INSERT INTO t SELECT 1 FROM pg_sleep(0.6)"), Succeeds());

  const Ending of_pinned = pinned.Finish();
  EXPECT_GE(watch.Elapsed(), 1s);
  EXPECT_EQ(of_pinned.failure.code(), kTimeout);
  EXPECT_THAT(of_pinned.failure.ShortDebugString(), HasSubstr("PGKEEL_SESSION_IDLE_TIMEOUT"));
  EXPECT_FALSE(of_pinned.failure.reopen_session());
  for (const Ending& ending : {open.Finish(), failed.Finish()}) {
    EXPECT_THAT(ending, FailsWith(kTimeout, kRolledBack));
    EXPECT_THAT(ending.failure.ShortDebugString(), HasSubstr("PGKEEL_TRANSACTION_IDLE_TIMEOUT"));
  }
  EXPECT_TRUE(ComesToLend(server(), 0));
  EXPECT_EQ(empty_handed.Text("SELECT count(*) + pg_try_advisory_xact_lock(1)::int FROM t"), "1");
}

TEST_F(SessionLimitsTest, AReaderThatStopsForGoodLosesItsConnection) {
  Start(FixedPool(1, {{"PGKEEL_STREAM_IDLE_TIMEOUT", "300ms"}}));
  SessionCall session(server(), {.channel = NarrowChannel(server())});
  session.Send(ScriptStep("BEGIN; SELECT repeat('x', 100000) FROM generate_series(1, 50000)"));
  ASSERT_TRUE(session.Next());

  EXPECT_EQ(Query(server(), "SELECT 1").Text(), "1");

  EXPECT_FALSE(session.Finish().ok());
}

}  // namespace
}  // namespace pgkeel::test
