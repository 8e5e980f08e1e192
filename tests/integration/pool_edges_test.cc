// The pool where it is full of long work, as small as it can be, or refused more connections.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <deque>
#include <list>
#include <string>
#include <thread>

#include "tests/support/pool_watch.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"
#include "tests/support/stream_options.h"

namespace pgkeel::test {
namespace {

class PoolEdgesTest : public ServerTest {
 protected:
  // As an ordinary role that may have this many connections.
  void StartLimited(int limit, Variables settings = {}) {
    role_ = cluster().CreateRole();
    sql().Exec("CREATE TABLE t (n int); GRANT ALL ON t TO " + role_);
    AlterRole("CONNECTION LIMIT " + std::to_string(limit));
    settings["DATABASE_URL"] = cluster().Url({.user = role_, .database = database()});
    Start(settings);
  }

  void AlterRole(const std::string& how) { sql().Exec("ALTER ROLE " + role_ + " " + how); }

  // Keeps the pool short of connections until they are destroyed.
  std::list<std::jthread> StartReaders(int count) {
    std::list<std::jthread> readers;
    for (int i = 0; i < count; ++i) {
      readers.emplace_back([this](const std::stop_token& stop) {
        while (!stop.stop_requested()) Query(server(), "SELECT pg_sleep(0.02)");
      });
    }
    return readers;
  }

  bool Waiting(int count) {
    return Eventually([&] { return server().Metric("pgkeel_pool_waiters") == count; });
  }

  double Recycled() {
    return server().Metric(R"(pgkeel_pool_recycles_total{reason="queries"})").value_or(0);
  }

  std::string role_;
};

TEST_F(PoolEdgesTest, SessionsThatFillTheQueueLeaveRoomForShortCalls) {
  Start(FixedPool(3, {{"POOL_MAX_WAITERS", "20"}}));
  std::deque<SessionCall> sessions;
  for (int i = 0; i < 30; ++i) sessions.emplace_back(server()).Send(StatementStep("BEGIN"));
  ASSERT_TRUE(Waiting(20));
  sql().Exec("SELECT pg_advisory_lock(1)");

  // The first takes the last connection, so the others have to queue.
  const BackgroundQuery first(server(), "SELECT pg_advisory_xact_lock(1)");
  ASSERT_TRUE(ComeToWaitFor(sql(), "advisory"));
  const BackgroundQuery second(server(), "SELECT 2");
  SessionCall step(server());
  step.Send(StatementStep("SELECT 3"));
  EXPECT_FALSE(Eventually([&] { return second.Done(); }, 300ms));
  EXPECT_TRUE(Waiting(20));
  sql().Exec("SELECT pg_advisory_unlock(1)");

  EXPECT_THAT(first.Await(), Succeeds());
  EXPECT_EQ(second.Await().Text(), "2");
  EXPECT_EQ(step.Await().Text(), "3");
}

TEST_F(PoolEdgesTest, AStepGivesUpTheLastConnectionWhenAQueryNeedsIt) {
  sql().Exec("CREATE TABLE t (n int)");
  Start(FixedPool(3));
  std::list<SessionCall> open;
  for (int i = 0; i < 2; ++i) ASSERT_THAT(open.emplace_back(server()).Run("BEGIN"), Succeeds());
  SessionCall session(server(), {.channel = NarrowChannel(server())});

  for (const auto& [step, event] :
       {std::pair("INSERT INTO t SELECT 1 FROM pg_sleep(300)", "PgSleep"),
        {"COPY (SELECT generate_series(1, 100000000)) TO STDOUT", "ClientWrite"}}) {
    session.Send(StatementStep(step));
    ASSERT_TRUE(ComeToWaitFor(sql(), event));

    ASSERT_EQ(Query(server(), "SELECT 1", {}, 10s).Text(), "1");

    const StepAnswer stopped = session.Await();
    EXPECT_THAT(stopped, FailsWith(kPoolExhausted, kRolledBack));
    EXPECT_TRUE(stopped.failure.retryable());
  }
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);
  // Nobody else wants it now.
  EXPECT_THAT(session.Run("SELECT pg_sleep(0.8)"), Succeeds());
  // Stopping this one would leave an invalid index.
  EXPECT_THAT(session.Run(Within(200ms, StatementStep("CREATE INDEX CONCURRENTLY ON t (n)"))),
              FailsWith(kPoolExhausted, kNotExecuted));
}

TEST_F(PoolEdgesTest, LongWorkLeavesOneOfTheConnectionsThatTheDatabaseAllows) {
  StartLimited(3);
  std::list<SessionCall> open;
  for (int i = 0; i < 2; ++i) ASSERT_THAT(open.emplace_back(server()).Run("BEGIN"), Succeeds());

  const StepAnswer third = open.emplace_back(server()).Run(Within(2s, StatementStep("BEGIN")));

  EXPECT_THAT(third, FailsWith(kPoolExhausted, kNotExecuted));
  EXPECT_THAT(Query(server(), "SELECT 1", {}, 5s), Succeeds());
}

TEST_F(PoolEdgesTest, AtAConnectionLimitWritesResumeOnceTheRoleMayWrite) {
  StartLimited(4);
  AlterRole("SET default_transaction_read_only = on");
  TerminateBackends();
  const auto readers = StartReaders(8);
  ASSERT_TRUE(
      Eventually([&] { return Backends() == 4 && !server().Events("connect_failed").empty(); }));
  ASSERT_THAT(Query(server(), "INSERT INTO t VALUES (1)"), testing::Not(Succeeds()));

  AlterRole("RESET default_transaction_read_only");

  EXPECT_TRUE(Eventually([&] { return Query(server(), "INSERT INTO t VALUES (1)").ok(); }));
}

TEST_F(PoolEdgesTest, AtAConnectionLimitConnectionsAreStillRecycled) {
  StartLimited(4, {{"POOL_MAX_QUERIES", "20"}, {"POOL_RECYCLE_INTERVAL", "100ms"}});
  const auto readers = StartReaders(8);
  ASSERT_TRUE(server().WaitForLog("connect_failed"));
  const double before = Recycled();

  EXPECT_TRUE(Eventually([&] { return Recycled() >= before + 4; }));
}

TEST_F(PoolEdgesTest, RecyclingNeverCostsTheLastConnection) {
  StartLimited(4, {{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_QUERIES", "5"}});
  const std::string first = Query(server(), "SELECT pg_backend_pid()").Text();
  AlterRole("CONNECTION LIMIT 0");

  for (int i = 0; i < 20; ++i) ASSERT_EQ(Query(server(), "SELECT pg_backend_pid()").Text(), first);

  AlterRole("CONNECTION LIMIT 4");
  EXPECT_TRUE(Eventually([&] { return Recycled() > 0; }));
  EXPECT_NE(Query(server(), "SELECT pg_backend_pid()").Text(), first);
}

TEST_F(PoolEdgesTest, TheSearchForAWritableServerNeverCostsTheLastConnection) {
  StartLimited(4, {{"POOL_MIN_SIZE", "1"}});
  AlterRole("SET default_transaction_read_only = on");
  TerminateBackends();
  ASSERT_TRUE(Eventually([&] { return Query(server(), "SELECT 1").ok(); }));
  AlterRole("CONNECTION LIMIT 0");

  EXPECT_EQ(Query(server(), "INSERT INTO t VALUES (1)").failure.postgres().sqlstate(), "25006");

  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
}

}  // namespace
}  // namespace pgkeel::test
