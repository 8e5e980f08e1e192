// The pool when the database is well: growth, the queue, recycling, leaks and resets.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <list>
#include <set>
#include <string>

#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class PoolTest : public ServerTest {
 protected:
  v1::PoolStats Stats() { return server().Stats().pool(); }
  std::uint64_t Recycled(const std::string& reason) {
    const v1::StatsResponse stats = server().Stats();
    return stats.recycles().contains(reason) ? stats.recycles().at(reason) : 0;
  }
  std::string Pid() { return Query(server(), "SELECT pg_backend_pid()").Text(); }

  // Fills that many connections with calls that wait for Unblock.
  void Block(int connections) {
    sql().Exec("SELECT pg_advisory_lock(1)");
    for (int i = 0; i < connections; ++i) {
      blockers_.emplace_back(server(), "SELECT pg_advisory_xact_lock_shared(1)");
    }
    ASSERT_TRUE(Eventually([&] { return Running("lock_shared") == connections; }));
  }
  void Unblock() {
    sql().Exec("SELECT pg_advisory_unlock(1)");
    for (const BackgroundQuery& call : blockers_) EXPECT_THAT(call.Await(), Succeeds());
    blockers_.clear();
  }

 private:
  std::list<BackgroundQuery> blockers_;
};

TEST_F(PoolTest, StartsWithItsMinimumAndGrowsOnlyOnDemand) {
  Start({{"POOL_MIN_SIZE", "3"}, {"POOL_MAX_SIZE", "5"}});
  EXPECT_EQ(Backends(), 3);
  ASSERT_TRUE(Eventually([&] { return server().Health().has_latency(); }));
  const std::string newest = Pid();
  for (int i = 0; i < 20; ++i) EXPECT_EQ(Pid(), newest);
  EXPECT_EQ(Stats().total_connections(), 3U);

  Block(5);

  EXPECT_EQ(Stats().active_connections(), 5U);
  EXPECT_EQ(server().Health().state(), v1::LIFECYCLE_STATE_HEALTHY);
  Unblock();
  EXPECT_EQ(Stats().peak_active_connections(), 5U);
}

TEST_F(PoolTest, AHundredCallersShareTenConnectionsInOrderOfArrival) {
  Start({{"PGKEEL_LOG_LEVEL", "debug"}});
  Block(10);
  std::list<BackgroundQuery> callers;
  for (unsigned i = 0; i < 100; ++i) {
    callers.emplace_back(server(), Request("SELECT $1::int FROM pg_sleep(0.01)", {Int(i)}));
    ASSERT_TRUE(Eventually([&] { return Stats().waiting_requests() == i + 1; }));
  }

  Unblock();

  int expected = 0;
  for (const BackgroundQuery& caller : callers) EXPECT_EQ(caller.Await().Cell(), Int(expected++));
  const v1::PoolStats stats = Stats();
  EXPECT_EQ(stats.total_acquisitions(), 110U);
  EXPECT_EQ(stats.total_releases(), 110U);
  EXPECT_EQ(stats.total_connections(), 10U);
  EXPECT_GE(ToChrono(stats.peak_wait_time()), ToChrono(stats.avg_acquisition_time()));
  // Requests are numbered as they arrive.
  ASSERT_TRUE(server().WaitForLog("connection_released", 110));
  int served = 0;
  for (const LogEvent& grant : server().Events("connection_acquired")) {
    EXPECT_EQ(grant.fields.at("request"), std::to_string(++served));
  }
}

TEST_F(PoolTest, TheQueueIsBoundedInLengthAndTime) {
  Start({{"POOL_MIN_SIZE", "1"},
         {"POOL_MAX_SIZE", "1"},
         {"POOL_MAX_WAITERS", "1"},
         {"POOL_TIMEOUT", "2s"},
         {"POOL_QUEUE_WARNING_TIME", "300ms"}});
  Block(1);
  const BackgroundQuery waiter(server(), "SELECT 1");
  ASSERT_TRUE(Eventually([&] { return Stats().waiting_requests() == 1; }));

  const Answer refused = Query(server(), "SELECT 1");

  EXPECT_THAT(refused, FailsWith(kPoolExhausted, kNotExecuted));
  EXPECT_EQ(refused.status.error_code(), grpc::RESOURCE_EXHAUSTED);
  EXPECT_THAT(refused.status.error_message(),
              HasSubstr("[pool_exhausted] All 1 connections are busy (1 waiting)"));
  EXPECT_TRUE(refused.failure.retryable());
  EXPECT_THAT(refused.status.error_details(), HasSubstr("google.rpc.RetryInfo"));
  EXPECT_THAT(waiter.Await(), FailsWith(kPoolExhausted, kNotExecuted));
  EXPECT_THAT(waiter.Await().failure.message(), HasSubstr("POOL_TIMEOUT"));
  EXPECT_THAT(Query(server(), "SELECT 1", {}, 1500ms), FailsWith(kPoolExhausted, kNotExecuted));
  EXPECT_TRUE(server().WaitForLog("queue_not_emptying"));
  EXPECT_EQ(server().Health().state(), v1::LIFECYCLE_STATE_HEALTHY);
  Unblock();
}

TEST_F(PoolTest, ACallCancelledInTheQueueNeverRuns) {
  sql().Exec("CREATE TABLE t (n int)");
  Start({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});
  Block(1);
  BackgroundQuery waiter(server(), "INSERT INTO t VALUES (1)");
  ASSERT_TRUE(Eventually([&] { return Stats().waiting_requests() == 1; }));

  waiter.Cancel();

  EXPECT_TRUE(Eventually([&] { return Stats().waiting_requests() == 0; }));
  Unblock();
  EXPECT_EQ(Query(server(), "SELECT count(*) FROM t").Text(), "0");
}

TEST_F(PoolTest, AConnectionIsRecycledAfterItsQueries) {
  Start({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}, {"POOL_MAX_QUERIES", "3"}});
  const std::string first = Pid();
  EXPECT_EQ(Pid(), first);
  EXPECT_EQ(Pid(), first);
  EXPECT_NE(Pid(), first);
  EXPECT_EQ(Recycled("queries"), 1U);
}

TEST_F(PoolTest, AgeNeverTakesABusyConnectionNorSeveralAtOnce) {
  Start({{"POOL_MIN_SIZE", "5"}, {"POOL_MAX_SIZE", "5"}, {"POOL_MAX_CONNECTION_LIFETIME", "1s"}});
  const Stopwatch watch;
  const BackgroundQuery busy(server(), "SELECT pg_sleep(2.5)");

  ASSERT_TRUE(Eventually([&] {
    EXPECT_GE(Stats().total_connections(), 4U);
    return Recycled("lifetime") >= 3;
  }));

  EXPECT_GE(watch.Elapsed(), 2s);
  EXPECT_THAT(busy.Await(), Succeeds());
}

TEST_F(PoolTest, IdleConnectionsShrinkToTheMinimum) {
  Start({{"POOL_MIN_SIZE", "1"},
         {"POOL_MAX_IDLE_TIME", "10s"},
         {"PGKEEL_HEALTH_CHECK_INTERVAL", "1s"}});
  Block(3);
  Unblock();

  EXPECT_TRUE(Eventually([&] { return Backends() == 1; }, 30s));

  EXPECT_EQ(Recycled("idle"), 2U);
}

TEST_F(PoolTest, AConnectionThatSatIdleIsValidatedFirst) {
  sql().Exec("CREATE SEQUENCE checks");
  Start({{"POOL_MIN_SIZE", "1"},
         {"POOL_VALIDATION_IDLE_TIME", "500ms"},
         {"POOL_VALIDATION_QUERY", "SELECT nextval('checks')"}});
  const auto checks = [&] {
    return Query(server(), "SELECT last_value FROM checks").Cell().int_value();
  };
  ASSERT_TRUE(Eventually([&] { return server().Health().has_latency(); }));
  const std::int64_t before = checks();

  sql().Exec("SELECT pg_sleep(0.7)");

  EXPECT_EQ(checks(), before + 1);
}

TEST_F(PoolTest, ALeakIsLoggedOnceWithWhereItCameFrom) {
  Start({{"POOL_LEAK_DETECTION_TIMEOUT", "200ms"}});
  // This one asked for the time that it takes.
  ASSERT_THAT(Query(server(), "SELECT pg_sleep(0.5)", {}, 10s), Succeeds());
  ASSERT_EQ(server().Stats().leaks(), 0U);
  grpc::ClientContext context;
  context.AddMetadata("x-request-id", "order-17");

  ASSERT_THAT(Query(server(), Request("SELECT pg_sleep(0.7)"), context), Succeeds());

  ASSERT_EQ(server().Stats().leaks(), 1U);
  ASSERT_TRUE(server().WaitForLog("possible_leak"));
  const auto fields = server().Events("possible_leak").at(0).fields;
  EXPECT_EQ(fields.at("request"), "order-17");
  EXPECT_EQ(fields.at("rpc"), "Query");
  EXPECT_THAT(fields.at("peer"), HasSubstr("127.0.0.1"));
  EXPECT_THAT(fields.at("source"), HasSubstr(".cc:"));
  EXPECT_EQ(fields.at("fingerprint").size(), 16U);
  EXPECT_GE(std::stod(fields.at("held_seconds")), 0.2);

  v1::QueryRequest strict = Request("SELECT pg_sleep(0.3)");
  Set(strict.mutable_options()->mutable_leak_detection_timeout(), 50ms);
  ASSERT_THAT(Query(server(), strict), Succeeds());
  EXPECT_EQ(server().Stats().leaks(), 2U);
}

TEST_F(PoolTest, ResetReplacesIdleConnectionsNowAndBusyOnesLater) {
  Start({{"POOL_MIN_SIZE", "4"}, {"POOL_MAX_SIZE", "4"}});
  ASSERT_TRUE(Eventually([&] { return server().Health().has_latency(); }));
  Block(1);
  const std::string others =
      "FROM pg_stat_activity WHERE application_name = 'pgkeel' AND datname = current_database()";
  const std::string old_pids = sql().Scalar("SELECT array_agg(pid) " + others);
  grpc::ClientContext context;
  v1::ResetPoolResponse reset;

  ASSERT_TRUE(server().admin().ResetPool(&context, {}, &reset).ok());

  EXPECT_EQ(reset.closed(), 3U);
  EXPECT_EQ(reset.replaced(), 3U);
  EXPECT_EQ(reset.deferred(), 1U);
  Unblock();
  EXPECT_TRUE(Eventually([&] {
    return Backends() == 4 &&
           sql().Number("SELECT count(*) " + others + " AND pid = ANY ($1)", {old_pids}) == 0;
  }));
  EXPECT_EQ(server().Stats().pool_resets(), 1U);
}

}  // namespace
}  // namespace pgkeel::test
