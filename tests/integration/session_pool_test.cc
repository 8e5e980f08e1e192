// How sessions share the pool, and what they may do behind another pooler.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <deque>
#include <list>
#include <string>
#include <thread>

#include "tests/support/copy_calls.h"
#include "tests/support/listen_call.h"
#include "tests/support/pool_watch.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using SessionPoolTest = ServerTest;

// One of three kinds of work, each of which must see this session's state and no other's.
void WorkAsNumber(SessionCall& session, int number, int round) {
  const std::string own = std::to_string(number);
  const std::string look =
      "SELECT concat(current_setting('app.given'), '/', current_setting('app.set', true), '/',"
      " to_regclass('scratch'))";
  const int kind = (number + round) % 10;
  if (kind == 0) {
    session.Script("CREATE TEMP TABLE scratch AS SELECT " + own + "; SET app.set = " + own);
    EXPECT_EQ(session.Text(look), own + "/" + own + "/scratch");
    EXPECT_EQ(session.Text("TABLE scratch"), own);
    EXPECT_FALSE(session.Run("DISCARD ALL").pinned);
  } else if (kind < 4) {
    session.Script("BEGIN; SET LOCAL app.set = " + own);
    EXPECT_EQ(session.Text(look), own + "/" + own + "/");
    EXPECT_FALSE(session.Run("COMMIT").HoldsAConnection());
  } else {
    EXPECT_EQ(session.Text(look), own + "//");
  }
}

TEST_F(SessionPoolTest, AThousandSessionsWorkOnTenConnectionsAndSeeOnlyTheirOwnState) {
  constexpr int kSessions = 1000;
  constexpr int kThreads = 25;
  Start(FixedPool(10));
  std::deque<SessionCall> sessions;
  for (int i = 0; i < kSessions; ++i) {
    StreamOptions how = SettingsOption({{"app.given", std::to_string(i)}});
    how.deadline = 10min;
    sessions.emplace_back(server(), how);
  }

  std::list<std::jthread> threads;
  for (int first = 0; first < kThreads; ++first) {
    threads.emplace_back([&, first] {
      for (int turn = first; turn < 2 * kSessions && !HasFailure(); turn += kThreads) {
        WorkAsNumber(sessions[turn % kSessions], turn % kSessions, turn / kSessions);
      }
    });
  }
  threads.clear();

  EXPECT_EQ(server().Metric(R"(pgkeel_sessions{state="open"})"), kSessions);
  EXPECT_TRUE(ComesToLend(server(), 0));
  EXPECT_EQ(Backends(), 10);
  EXPECT_LT(server().process().PeakResidentBytes(), 128 * kMiB + kMemorySlack);
}

TEST_F(SessionPoolTest, PinsTransactionsAndStreamsLeaveOneConnectionForSingleStatements) {
  sql().Exec("CREATE TABLE t (n int)");
  Start(FixedPool(4));
  SessionCall pinned(server());
  SessionCall open(server());
  Txn txn(server());
  ASSERT_TRUE(pinned.Run(PinStep()).pinned);
  ASSERT_THAT(pinned.Run("SELECT 1"), Succeeds());
  ASSERT_THAT(open.Run("BEGIN"), Succeeds());
  ASSERT_EQ(txn.Text("SELECT 1"), "1");
  SessionCall late(server());

  for (const v1::SessionRequest& step :
       {StatementStep("BEGIN"), StatementStep("SET app.x = 1"), ScriptStep("SELECT 1; BEGIN"),
        StatementStep("SELECT pg_advisory_lock(1)")}) {
    const StepAnswer refused = late.Run(Within(100ms, step));
    EXPECT_THAT(refused, FailsWith(kPoolExhausted, kNotExecuted)) << step.ShortDebugString();
    EXPECT_FALSE(refused.HoldsAConnection());
  }
  EXPECT_THAT(CopyInCall(server(), "COPY t FROM STDIN", TimeoutOption(100ms)).Commit("1\n"),
              FailsWith(kPoolExhausted, kNotExecuted));
  EXPECT_THAT(CopyOutCall(server(), "COPY t TO STDOUT", TimeoutOption(100ms)).Finish(),
              FailsWith(kPoolExhausted, kNotExecuted));
  EXPECT_EQ(late.Text("SELECT 2"), "2");
  EXPECT_EQ(Query(server(), "SELECT 3").Text(), "3");
  EXPECT_THAT(pinned.Run("BEGIN"), Succeeds());

  const auto waiters = [&](int count) {
    return Eventually([&] { return server().Metric("pgkeel_pool_waiters") == count; });
  };
  late.Send(StatementStep("BEGIN"));
  ASSERT_TRUE(waiters(1));
  late.SendCancel();
  EXPECT_THAT(late.Await(), FailsWith(v1::FAILURE_CODE_CANCELLED, kNotExecuted));
  ASSERT_TRUE(waiters(0));
  late.Send(StatementStep("BEGIN"));
  ASSERT_TRUE(waiters(1));
  open.Run("COMMIT");
  EXPECT_EQ(late.Await().transaction, kOpenTransaction);
}

TEST_F(SessionPoolTest, BehindAPoolerWhatWouldPinIsRefusedAndTheRestWorks) {
  sql().Exec("CREATE TABLE t (n int)");
  const Pooler pooler(cluster().port());
  const std::string url = cluster().Url(ServerLogin(pooler.port()));
  Start(WideMargin({{"DATABASE_URL", url}, {"PGKEEL_BEHIND_POOLER", "true"}}));
  SessionCall session(server(), SettingsOption({{"app.tenant", "a"}}));

  for (const v1::SessionRequest& step :
       {PinStep(), StatementStep("SET app.x = 1"), StatementStep("SELECT pg_advisory_lock(1)"),
        StatementStep("SELECT set_config('app.x', '1', false)"),
        ScriptStep("INSERT INTO t VALUES (9); CREATE TEMP TABLE scratch ()"),
        StatementsStep({"INSERT INTO t VALUES (9)", "PREPARE p AS SELECT 1"}),
        StatementStep("DECLARE c CURSOR WITH HOLD FOR SELECT 1")}) {
    const StepAnswer answer = session.Run(step);
    EXPECT_THAT(answer, FailsWith(kInvalidRequest, kNotExecuted)) << step.ShortDebugString();
    EXPECT_THAT(answer.failure.ShortDebugString(), testing::ContainsRegex("pooler|POOLER"));
    EXPECT_FALSE(answer.HoldsAConnection());
  }
  EXPECT_THAT(ListenCall(server(), {"news"}).Finish(), FailsWith(kInvalidRequest, kNotExecuted));

  const std::string look =
      "SELECT concat(current_setting('app.tenant', true), current_setting('app.x', true),"
      " current_setting('statement_timeout') <> '0')";
  for (int round = 0; round < 3; ++round) {
    EXPECT_EQ(session.Text(look), "at");
    EXPECT_EQ(session.Script("SELECT 1;" + look).Text(), "at");
    EXPECT_EQ(session.Script("BEGIN; COMMIT;" + look).Text(), "at");
    EXPECT_EQ(session.Run(StatementsStep({"BEGIN", "COMMIT", look})).Text(), "at");
    session.Script("BEGIN; SET LOCAL app.x = 'b'");
    EXPECT_EQ(session.Text(look), "abt");
    EXPECT_EQ(session.Run(StatementStep("COPY t FROM STDIN"), "1\n").Text(), "COPY 1");
    EXPECT_EQ(session.Text("COMMIT"), "COMMIT");
  }
  EXPECT_THAT(session.Run(Within(800ms, ScriptStep("SELECT pg_sleep(60)"))),
              FailsWith(kTimeout, kRolledBack));
  EXPECT_THAT(
      CopyInCall(server(), "COPY t FROM STDIN", SettingsOption({{"app.x", "c"}})).Commit("2\n"),
      Succeeds());
  EXPECT_EQ(CopyOutCall(server(), "COPY t TO STDOUT").Finish().data, "1\n1\n1\n2\n");
  Sql neighbour(url);
  for (int backend = 0; backend < 6; ++backend) EXPECT_EQ(neighbour.Scalar(look), "f");
}

}  // namespace
}  // namespace pgkeel::test
