// Statements that will not stop, cancels that go astray, and connections cut mid-call.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <atomic>
#include <list>
#include <string>
#include <thread>

#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

constexpr const char* kIgnoresCancels = R"(DO $$BEGIN LOOP
  BEGIN LOOP BEGIN PERFORM pg_sleep(60); EXCEPTION WHEN query_canceled THEN END; END LOOP;
  EXCEPTION WHEN query_canceled THEN END; END LOOP; END$$)";

class StallTest : public ServerTest {
 protected:
  void SetUp() override { sql().Exec("CREATE TABLE t (n int)"); }

  Server& StartWithOne(Variables more = {}) {
    more.insert(
        {{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}, {"POOL_VALIDATION_IDLE_TIME", "1m"}});
    StartThroughProxy(more);
    EXPECT_TRUE(Eventually([&] { return server().Health().has_latency(); }));
    return server();
  }

  std::int64_t Rows() { return sql().Number("SELECT count(*) FROM t"); }
};

TEST_F(StallTest, AFreezeMidQueryIsAStructuredTimeoutAndThenAStall) {
  StartWithOne();
  proxy().FreezeExisting();
  proxy().FreezeCancels();

  const Answer answer = Query(server(), "INSERT INTO t VALUES (1)", {}, 1s);

  EXPECT_THAT(answer, FailsWith(kTimeout, kUnknown));
  EXPECT_FALSE(answer.failure.retryable());
  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
  EXPECT_EQ(server().Stats().recycles().at("stalled"), 1U);
  EXPECT_EQ(server().Health().recent_failures(), 1U);
}

TEST_F(StallTest, AnUnknownOutcomeIsRetryableOnlyWhenTheCallIsReadOnly) {
  v1::QueryRequest request = Request("SELECT 'marker'");
  request.mutable_options()->set_read_only(true);
  proxy().Arm({.type = 'P', .containing = "marker", .fault = Fault::kLoseReply});

  const Answer answer = Query(StartWithOne(), request);

  EXPECT_THAT(answer, FailsWith(kConnectionFailed, kUnknown));
  EXPECT_TRUE(answer.failure.retryable());
}

TEST_F(StallTest, ACutBeforeTheReplyIsUnknownAndNeverRetried) {
  proxy().Arm({.type = 'P', .containing = "INSERT", .fault = Fault::kLoseReply});

  const Answer answer = Query(StartWithOne(), "INSERT INTO t VALUES (1)");

  EXPECT_THAT(answer, FailsWith(kConnectionFailed, kUnknown));
  EXPECT_EQ(answer.status.error_code(), grpc::UNKNOWN);
  EXPECT_FALSE(answer.failure.retryable());
  EXPECT_EQ(answer.failure.state(), v1::LIFECYCLE_STATE_DEGRADED);
  EXPECT_EQ(Query(server(), "SELECT count(*) FROM t").Text(), "1");
}

TEST_F(StallTest, ACutAfterTheCommitWasConfirmedIsASuccess) {
  StartWithOne();
  proxy().Arm({.direction = Direction::kToClient,
               .type = 'C',
               .containing = "COMMIT",
               .fault = Fault::kCutAfter});

  EXPECT_THAT(Query(server(), "INSERT INTO t VALUES (1)"), Succeeds());

  EXPECT_EQ(Query(server(), "SELECT count(*) FROM t").Text(), "1");
}

TEST_F(StallTest, ABackendEndedMidStatementRolledBack) {
  const BackgroundQuery call(StartWithOne(), "INSERT INTO t SELECT 1 FROM pg_sleep(60)");
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));

  TerminateBackends();

  EXPECT_THAT(call.Await(), FailsWith(kConnectionFailed, kRolledBack));
  EXPECT_EQ(call.Await().status.error_code(), grpc::UNAVAILABLE);
  EXPECT_EQ(call.Await().failure.postgres().sqlstate(), "57P01");
}

TEST_F(StallTest, ACutDuringATransactionsCommitIsUnknownAndBeforeItRolledBack) {
  StartWithOne();
  Txn early(server());
  ASSERT_EQ(early.Text("INSERT INTO t VALUES (1)"), "INSERT 0 1");
  proxy().Arm({.type = 'P', .containing = "VALUES (2)", .fault = Fault::kLoseReply});
  EXPECT_THAT(early.Run("INSERT INTO t VALUES (2)").failure(),
              IsFailure(kConnectionFailed, kRolledBack));
  EXPECT_EQ(Rows(), 0);

  Txn late(server());
  ASSERT_EQ(late.Text("INSERT INTO t VALUES (1)"), "INSERT 0 1");
  proxy().Arm({.type = 'B', .containing = "COMMIT", .fault = Fault::kLoseReply});
  const Ending ending = late.Commit();
  EXPECT_THAT(ending, FailsWith(kConnectionFailed, kUnknown));
  EXPECT_EQ(ending.status.error_code(), grpc::UNKNOWN);
  EXPECT_EQ(Rows(), 1);
}

TEST_F(StallTest, ATransactionThatHasBeenAnsweredNeverMovesToAnotherConnection) {
  Txn txn(StartWithOne());
  ASSERT_TRUE(txn.Run("INSERT INTO missing VALUES ($1)", {Int(1)}).has_failure());
  proxy().Arm({.type = 'P', .containing = "INSERT"});

  EXPECT_THAT(txn.Run("INSERT INTO t VALUES ($1)", {Int(1)}).failure(),
              IsFailure(kConnectionFailed, kRolledBack));
}

TEST_F(StallTest, ACallThatIsCancelledWhileItsTypesAreAskedStopsAtOnce) {
  StartWithOne({{"PGKEEL_STALL_TIMEOUT", "1m"}});
  sql().Exec("BEGIN; LOCK t");
  BackgroundQuery call(server(), Request("INSERT INTO t VALUES ($1)", {Int(1)}), 1min);
  ASSERT_TRUE(Eventually([&] { return Running("INSERT") == 1; }));

  call.Cancel();

  EXPECT_TRUE(Eventually([&] { return Running("INSERT") == 0; }));
}

TEST_F(StallTest, LateCancelNeverReachesTheNextCaller) {
  StartWithOne();
  proxy().DelayCancels(500ms);
  BackgroundQuery first(server(), "SELECT pg_sleep(0.3)");
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));
  first.Cancel();

  EXPECT_THAT(Query(server(), "SELECT pg_sleep(1)"), Succeeds());

  EXPECT_EQ(proxy().Counters().cancel_requests, 1);
}

TEST_F(StallTest, AConnectionWhoseCancelIsStuckIsNotLentAgain) {
  const std::string pid = Query(StartWithOne(), "SELECT pg_backend_pid()").Text();
  proxy().FreezeCancels();
  BackgroundQuery first(server(), "SELECT pg_sleep(0.5)");
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));
  first.Cancel();
  const BackgroundQuery second(server(), "SELECT pg_backend_pid() FROM pg_sleep(0.7)");
  ASSERT_TRUE(Eventually([&] { return Running("0.7") == 1; }));

  proxy().Thaw();

  ASSERT_THAT(second.Await(), Succeeds());
  EXPECT_NE(second.Await().Text(), pid);
}

TEST_F(StallTest, ACallCancelledDuringItsBeginLeavesNoTransactionOpen) {
  StartWithOne();
  proxy().Delay(Direction::kToClient, 300ms);
  Txn txn(server());
  const std::jthread first([&] { txn.Run("SELECT 1"); });
  ASSERT_TRUE(Eventually([&] { return proxy().Count(Direction::kToServer, 'B', "BEGIN") == 1; }));
  txn.Cancel();

  EXPECT_THAT(Query(server(), "INSERT INTO t VALUES (1)"), Succeeds());

  EXPECT_EQ(Rows(), 1);
}

TEST_F(StallTest, AStatementThatIgnoresItsTimeoutIsAnsweredAndEnded) {
  Start({{"POOL_MIN_SIZE", "6"}});
  std::list<BackgroundQuery> calls;
  for (int i = 0; i < 6; ++i) calls.emplace_back(server(), kIgnoresCancels, 2s);

  for (const BackgroundQuery& call : calls)
    EXPECT_THAT(call.Await(), FailsWith(kTimeout, kUnknown));

  EXPECT_TRUE(Eventually([&] { return Running("query_canceled") == 0; }, 5s));
  EXPECT_EQ(server().Stats().recycles().at("stalled"), 6U);
  EXPECT_EQ(server().Metric("pgkeel_circuit_openings_total"), 0);
}

TEST_F(StallTest, AStatementThatLiftsItsOwnTimeoutIsStillStopped) {
  const BatchAnswer answer = Batch(
      StartWithOne(),
      BatchOfSql({"SET LOCAL statement_timeout = 0", "INSERT INTO t SELECT 1 FROM pg_sleep(60)"}),
      2500ms);

  EXPECT_THAT(answer, FailsWith(kTimeout, kRolledBack));
  EXPECT_EQ(Running("pg_sleep"), 0);
}

TEST_F(StallTest, OneCallersSlowAndBrokenSqlDoesNotLockOthersOut) {
  Start({{"POOL_MAX_SIZE", "4"}});
  std::atomic<int> rounds = 0;
  const std::jthread pest([&] {
    for (; rounds < 15; ++rounds) {
      EXPECT_EQ(Query(server(), "SELECT pg_sleep(5)", {}, 100ms).status.error_code(),
                grpc::DEADLINE_EXCEEDED);
      EXPECT_FALSE(Query(server(), "SELECT 1/0").ok());
    }
  });

  while (rounds < 15) ASSERT_THAT(Query(server(), "SELECT pg_sleep(0.01)"), Succeeds());

  EXPECT_EQ(server().Health().recent_failures(), 0U);
  EXPECT_EQ(server().Stats().state_changes_size(), 1);
}

TEST_F(StallTest, AdaptiveTimeoutsCountOnlyWhenAskedAndNeverForExplainAnalyze) {
  Start({{"PGKEEL_BREAKER_COUNT_ADAPTIVE_TIMEOUTS", "true"},
         {"PGKEEL_BREAKER_FAILURE_THRESHOLD", "2"},
         {"PGKEEL_BASE_TIMEOUT", "100ms"},
         {"PGKEEL_MIN_TIMEOUT", "100ms"}});
  EXPECT_FALSE(Query(server(), "EXPLAIN ANALYZE SELECT pg_sleep(9)", {}, kNoDeadline).ok());
  EXPECT_FALSE(Query(server(), "SELECT pg_sleep(9)", {}, 200ms).ok());
  EXPECT_EQ(server().Health().recent_failures(), 0U);

  for (int i = 0; i < 2; ++i)
    EXPECT_FALSE(Query(server(), "SELECT pg_sleep(9)", {}, kNoDeadline).ok());

  const Answer refused = Query(server(), "SELECT 1");
  EXPECT_THAT(refused, FailsWith(kCircuitOpen, kNotExecuted));
  EXPECT_THAT(refused.failure.message(), HasSubstr("adaptive"));
  EXPECT_TRUE(
      Eventually([&] { return server().Health().circuit() == v1::CIRCUIT_STATE_CLOSED; }, 3s));
}

TEST_F(StallTest, TenTimesTheQueueIsRefusedQuicklyInFlatMemory) {
  Start({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}, {"POOL_MAX_WAITERS", "100"}});
  sql().Exec("SELECT pg_advisory_lock(1)");
  const std::size_t before = server().process().PeakResidentBytes();
  struct Caller {
    grpc::ClientContext context;
    v1::QueryResponse response;
  };
  const v1::QueryRequest request = Request("SELECT pg_advisory_xact_lock(1)");
  std::vector<Caller> callers(1101);
  std::atomic<int> refused = 0;
  std::atomic<int> served = 0;
  std::atomic<int> answered = 0;
  for (Caller& caller : callers) {
    server().database().async()->Query(
        &caller.context, &request, &caller.response, [&](const grpc::Status& status) {
          if (status.ok()) ++served;
          if (DecodeFailure(status).value_or(v1::Failure()).code() == kPoolExhausted) ++refused;
          ++answered;
        });
  }

  EXPECT_TRUE(Eventually([&] { return refused == 1000; }, 5s));
  const v1::HealthResponse health = server().Health();
  EXPECT_EQ(health.pool().waiting_requests(), 100U);
  EXPECT_EQ(health.state(), v1::LIFECYCLE_STATE_HEALTHY);
  EXPECT_LT(server().process().PeakResidentBytes() - before, 64 * kMiB + kMemorySlack);

  sql().Exec("SELECT pg_advisory_unlock(1)");
  ASSERT_TRUE(Eventually([&] { return answered == 1101; }, 1min));
  EXPECT_EQ(served, 101);
}

}  // namespace
}  // namespace pgkeel::test
