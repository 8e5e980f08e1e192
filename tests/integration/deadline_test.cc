// A call's budget, from gRPC's deadline to statement_timeout.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <string>

#include "tests/support/paths.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::Ge;
using testing::HasSubstr;
using testing::Le;

constexpr const char* kLimitInMs =
    "SELECT setting::int FROM pg_settings WHERE name = 'statement_timeout'";

class DeadlineTest : public ServerTest {
 protected:
  Server& StartWithOne(Variables more = {}) {
    more.insert({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});
    return Start(more);
  }

  std::int64_t Limit(const std::string& statement, std::chrono::nanoseconds deadline) {
    return ToChrono(Query(server(), statement, {}, deadline).response.info().statement_timeout()) /
           1ms;
  }
};

TEST_F(DeadlineTest, TheDeadlineIsSeenAsAStatementTimeoutJustUnderIt) {
  ASSERT_THAT(Query(Start(), "SELECT 1"), Succeeds());

  const Answer answer = Query(server(), kLimitInMs, {}, 3s);

  EXPECT_THAT(answer.Cell().int_value(), AllOf(Ge(2400), Le(2800)));
  EXPECT_EQ(ToChrono(answer.response.info().statement_timeout()) / 1ms, answer.Cell().int_value());
}

TEST_F(DeadlineTest, TheSmallestLimitWins) {
  Start();
  v1::QueryRequest request = Request(kLimitInMs);
  Set(request.mutable_options()->mutable_timeout(), 2s);
  EXPECT_THAT(Query(server(), request, 10s).Cell().int_value(), AllOf(Ge(1500), Le(1800)));
  EXPECT_THAT(Query(server(), request, 1s).Cell().int_value(), AllOf(Ge(500), Le(920)));
  EXPECT_THAT(Limit("SELECT 1", 1h), AllOf(Ge(29000), Le(29750)));
}

TEST_F(DeadlineTest, WithoutADeadlineTheLimitAdapts) {
  Start();
  EXPECT_THAT(Limit("SELECT 'a join b group by'", kNoDeadline), AllOf(Ge(9000), Le(9750)));
  EXPECT_THAT(Limit("SELECT 1 FROM pg_am a, pg_am b", kNoDeadline), AllOf(Ge(14000), Le(14750)));
  EXPECT_THAT(Limit("EXPLAIN SELECT (SELECT 1)", kNoDeadline), AllOf(Ge(29000), Le(29750)));
}

TEST_F(DeadlineTest, TimeInTheQueueComesOffTheLimit) {
  const BackgroundQuery holder(StartWithOne(), "SELECT pg_sleep(1.5)");
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));

  const Answer answer = Query(server(), kLimitInMs, {}, 5s);

  const auto queued = ToChrono(answer.response.info().queue_time());
  EXPECT_GT(queued, 500ms);
  EXPECT_LE(answer.Cell().int_value(), (5s - 200ms - queued) / 1ms);
}

TEST_F(DeadlineTest, ASlowStatementTimesOutBeforeTheCallersDeadline) {
  sql().Exec("CREATE TABLE t (n int)");
  const std::string pid = Query(StartWithOne(), "SELECT pg_backend_pid()").Text();

  const Answer answer = Query(server(), "INSERT INTO t SELECT 1 FROM pg_sleep(9)", {}, 800ms);

  EXPECT_THAT(answer, FailsWith(kTimeout, kRolledBack));
  EXPECT_EQ(answer.status.error_code(), grpc::DEADLINE_EXCEEDED);
  EXPECT_THAT(answer.failure.message(), HasSubstr("the call's deadline"));
  EXPECT_THAT(ToChrono(answer.failure.duration()), AllOf(Ge(600ms), Le(800ms)));
  EXPECT_TRUE(answer.failure.retryable());
  EXPECT_EQ(Running("pg_sleep"), 0);
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);
  EXPECT_EQ(Query(server(), "SELECT pg_backend_pid()").Text(), pid);
}

TEST_F(DeadlineTest, EachLimitIsNamedWhenItFires) {
  sql().Exec("CREATE TABLE t (n int)");
  sql().Exec("BEGIN; LOCK t");
  Start({{"PGKEEL_MAX_TIMEOUT", "1s"},
         {"PGKEEL_BASE_TIMEOUT", "500ms"},
         {"PGKEEL_MIN_TIMEOUT", "100ms"},
         {"PGKEEL_LOCK_TIMEOUT", "50ms"}});
  const auto message = [&](const v1::QueryRequest& request, std::chrono::nanoseconds deadline) {
    const Answer answer = Query(server(), request, deadline);
    EXPECT_EQ(answer.failure.code(), kTimeout);
    return answer.failure.message();
  };
  v1::QueryRequest request = Request("SELECT pg_sleep(9)");
  EXPECT_THAT(message(request, 20s), HasSubstr("PGKEEL_MAX_TIMEOUT (1s)"));
  EXPECT_THAT(message(request, kNoDeadline), HasSubstr("adaptive limit"));
  Set(request.mutable_options()->mutable_timeout(), 200ms);
  EXPECT_THAT(message(request, 20s), HasSubstr("options.timeout (200ms)"));
  EXPECT_THAT(message(Request("TABLE t"), 20s), HasSubstr("lock_timeout"));
  sql().Exec("ROLLBACK");
}

TEST_F(DeadlineTest, ATinyBudgetNeverMeansNoLimit) {
  v1::QueryRequest request = Request("SELECT pg_sleep(9)");
  request.mutable_options()->mutable_timeout()->set_nanos(1'000'000);
  EXPECT_EQ(Query(Start(), request).failure.code(), kTimeout);
  EXPECT_TRUE(Eventually([&] { return Running("pg_sleep") == 0; }, 3s));
}

TEST_F(DeadlineTest, TheServicesTimerBoundsTheCommit) {
  sql().Exec(R"(CREATE TABLE t (n int);
    CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS
      $$BEGIN PERFORM pg_sleep(30); RETURN NULL; END$$;
    CREATE CONSTRAINT TRIGGER late AFTER INSERT ON t INITIALLY DEFERRED
      FOR EACH ROW EXECUTE FUNCTION dawdle())");

  EXPECT_THAT(Query(Start(), "INSERT INTO t VALUES (1)", {}, 2500ms),
              FailsWith(kTimeout, kRolledBack));

  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);
}

TEST_F(DeadlineTest, ACancelledCallStopsItsStatement) {
  BackgroundQuery call(StartWithOne(), "SELECT pg_sleep(300)");
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));

  call.Cancel();

  EXPECT_TRUE(Eventually([&] { return server().Stats().pool().idle_connections() == 1; }, 1s));
  EXPECT_EQ(Running("pg_sleep"), 0);
  EXPECT_EQ(server().Stats().calls().at("cancelled"), 1U);
  EXPECT_TRUE(server().Stats().recycles().empty());
}

TEST_F(DeadlineTest, AKilledCallerStopsItsStatement) {
  Process caller({CommandBinary(), "query", "SELECT pg_sleep(300)"},
                 {.environment = {{"PGKEEL_ADDRESS", StartWithOne().address()}}});
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));

  caller.Signal(SIGKILL);

  EXPECT_TRUE(Eventually([&] { return server().Stats().pool().idle_connections() == 1; }, 1s));
  EXPECT_EQ(Running("pg_sleep"), 0);
}

}  // namespace
}  // namespace pgkeel::test
