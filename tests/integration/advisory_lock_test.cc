// Session advisory locks: held by one, freed with their holder, and never lost silently.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <string>

#include "tests/support/paths.h"
#include "tests/support/pool_watch.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class AdvisoryLockTest : public ServerTest {
 protected:
  std::int64_t Holders() {
    return sql().Number(
        "SELECT count(*) FROM pg_locks JOIN pg_database d ON database = d.oid"
        " WHERE locktype = 'advisory' AND granted AND datname = current_database()");
  }
};

TEST_F(AdvisoryLockTest, OfTwoSessionsThatContendExactlyOneHoldsIt) {
  Start();
  SessionCall one(server());
  SessionCall other(server());
  for (int round = 0; round < 20; ++round) {
    one.Send(StatementStep("SELECT pg_try_advisory_lock(1)"));
    other.Send(StatementStep("SELECT pg_try_advisory_lock(1)"));
    const bool one_won = one.Await().Text() == "true";
    ASSERT_EQ(other.Await().Text(), one_won ? "false" : "true");
    SessionCall& winner = one_won ? one : other;
    SessionCall& loser = one_won ? other : one;

    loser.Send(StatementStep("SELECT pg_advisory_lock(1)"));
    ASSERT_TRUE(ComeToWaitFor(sql(), "advisory"));
    EXPECT_EQ(Holders(), 1);
    ASSERT_EQ(winner.Text("SELECT pg_advisory_unlock(1)"), "true");
    ASSERT_TRUE(loser.Await().pinned);
    ASSERT_EQ(winner.Text("SELECT pg_try_advisory_lock(1)"), "false");
    ASSERT_EQ(loser.Text("SELECT pg_advisory_unlock(1)"), "true");
  }
  EXPECT_EQ(Holders(), 0);
}

TEST_F(AdvisoryLockTest, ItIsFreeWithinASecondOfItsHoldersDeath) {
  SessionCall next(Start());
  for (const std::string then : {"", "; BEGIN", "; SELECT pg_sleep(60)"}) {
    SCOPED_TRACE(then);
    Process holder(
        {DoomedCaller(), server().address(), "Session", "SELECT pg_advisory_lock(1)" + then});
    ASSERT_TRUE(Eventually([&] { return Holders() == 1; }));
    next.Send(StatementStep("SELECT pg_advisory_lock(1)"));
    ASSERT_TRUE(ComeToWaitFor(sql(), "advisory"));

    holder.Signal(SIGKILL);
    ASSERT_TRUE(holder.Wait());

    const Stopwatch watch;
    ASSERT_THAT(next.Await(), Succeeds());
    EXPECT_LT(watch.Elapsed(), 1s);
    ASSERT_EQ(next.Text("SELECT pg_advisory_unlock(1)"), "true");
  }
}

TEST_F(AdvisoryLockTest, AHolderWhoseBackendEndsIsToldAndNeverCarriesOn) {
  sql().Exec("CREATE TABLE guarded (n int)");
  Start();
  SessionCall idle(server());
  SessionCall busy(server());
  const std::string idle_pid = idle.Text("SELECT pg_backend_pid(), pg_advisory_lock(1)");
  const std::string busy_pid = busy.Text("SELECT pg_backend_pid(), pg_advisory_lock(2)");
  busy.Send(StatementStep("SELECT pg_sleep(60)"));
  busy.Send(StatementStep("INSERT INTO guarded VALUES (1)"));
  ASSERT_TRUE(ComeToWaitFor(sql(), "PgSleep"));

  sql().Exec("SELECT pg_terminate_backend($1), pg_terminate_backend($2)", {idle_pid, busy_pid});

  const Ending unasked = idle.Finish();
  EXPECT_EQ(unasked.failure.code(), kConnectionFailed) << unasked;
  EXPECT_FALSE(unasked.failure.reopen_session());
  const StepAnswer running = busy.Await();
  EXPECT_EQ(running.failure.code(), kConnectionFailed) << running;
  EXPECT_FALSE(running.ended);
  const StepAnswer sent_ahead = busy.Await();
  EXPECT_TRUE(sent_ahead.ended);
  EXPECT_EQ(sent_ahead.failure.code(), kConnectionFailed) << sent_ahead;
  EXPECT_FALSE(sent_ahead.failure.reopen_session());
  EXPECT_EQ(sql().Number("SELECT count(*) FROM guarded"), 0);
}

TEST_F(AdvisoryLockTest, OtherCallsWarnThatTheLockEndedWithThem) {
  Start();
  const auto expect_warning = [](const v1::Result& result) {
    ASSERT_EQ(result.notices_size(), 1) << result.ShortDebugString();
    EXPECT_EQ(result.notices(0).severity(), "WARNING");
    EXPECT_THAT(result.notices(0).ShortDebugString(), HasSubstr("Session"));
  };
  for (const char* text :
       {"SELECT pg_advisory_lock(1)", "SELECT pg_try_advisory_lock_shared(1, 2)"}) {
    SCOPED_TRACE(text);
    for (int run = 0; run < 3; ++run) expect_warning(Query(server(), text).result());
    expect_warning(Batch(server(), BatchOfSql({text})).response.entries().at(0).result());
    expect_warning(Txn(server()).Run(text).result());
    std::vector<v1::StreamQueryResponse> messages;
    ASSERT_THAT(Stream(server(), text).Finish(&messages), Succeeds());
    expect_warning(messages.back().chunk());
    EXPECT_EQ(SessionCall(server()).Run(text).results.at(0).notices_size(), 0);
  }
  const Answer harmless = Query(server(), "SELECT 'pg_advisory_lock(1)', pg_advisory_xact_lock(1)");
  EXPECT_THAT(harmless, Succeeds());
  EXPECT_EQ(harmless.result().notices_size(), 0);
  EXPECT_TRUE(Eventually([&] { return Holders() == 0; }));
}

}  // namespace
}  // namespace pgkeel::test
