// Failures say why, and what became of the write.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "pgkeel/wire/status.pb.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;
using testing::Not;
using testing::StartsWith;

using FailureTest = ServerTest;

TEST_F(FailureTest, SqlstatesBecomeTheDocumentedStatuses) {
  Start();
  const std::vector<std::tuple<std::string, grpc::StatusCode, bool>> cases = {
      {"23505", grpc::ALREADY_EXISTS, false},
      {"23503", grpc::FAILED_PRECONDITION, false},
      {"40001", grpc::ABORTED, true},
      {"40P01", grpc::ABORTED, true},
      {"22012", grpc::INVALID_ARGUMENT, false},
      {"42P01", grpc::INVALID_ARGUMENT, false},
      {"42501", grpc::PERMISSION_DENIED, false},
      {"53100", grpc::RESOURCE_EXHAUSTED, true},
      {"0A000", grpc::UNIMPLEMENTED, false},
      {"P0001", grpc::FAILED_PRECONDITION, false},
      {"XX000", grpc::INTERNAL, false},
      {"57014", grpc::ABORTED, false},
      // A caller cannot pass its own error off as an outage.
      {"08006", grpc::FAILED_PRECONDITION, false},
      {"57P01", grpc::FAILED_PRECONDITION, false},
  };
  for (const auto& [sqlstate, status, retryable] : cases) {
    const Answer answer = Query(server(), "DO $$BEGIN RAISE SQLSTATE '" + sqlstate + "'; END$$");
    const auto code = sqlstate == "42501" ? v1::FAILURE_CODE_PERMISSION_DENIED : kQueryError;
    EXPECT_THAT(answer, FailsWith(code, kRolledBack));
    EXPECT_EQ(answer.status.error_code(), status) << sqlstate;
    EXPECT_EQ(answer.failure.retryable(), retryable) << sqlstate;
    EXPECT_EQ(answer.failure.postgres().sqlstate(), sqlstate);
  }
  EXPECT_EQ(server().Health().recent_failures(), 0U);
}

TEST_F(FailureTest, CarriesPostgresFieldsAndTheStandardDetails) {
  sql().Exec("CREATE TABLE t (n int PRIMARY KEY); INSERT INTO t VALUES (1)");

  const Answer answer = Query(Start(), "INSERT INTO t VALUES ($1)", {Int(1)});

  EXPECT_EQ(answer.failure.postgres().constraint(), "t_pkey");
  EXPECT_EQ(answer.failure.postgres().table(), "t");
  EXPECT_THAT(answer.failure.postgres().detail(), HasSubstr("(n)=(1)"));
  EXPECT_EQ(answer.failure.state(), v1::LIFECYCLE_STATE_HEALTHY);
  EXPECT_EQ(answer.failure.circuit(), v1::CIRCUIT_STATE_CLOSED);
  EXPECT_FALSE(answer.failure.has_statement_index());
  EXPECT_EQ(answer.trailers.at("pgkeel-failure-code"), "query_error");
  EXPECT_THAT(answer.status.error_message(), StartsWith("[query_error] duplicate key"));
  wire::Status status;
  ASSERT_TRUE(status.ParseFromString(answer.status.error_details()));
  EXPECT_EQ(status.code(), grpc::ALREADY_EXISTS);
  ASSERT_EQ(status.details(1).type_url(), "type.googleapis.com/google.rpc.ErrorInfo");
  wire::ErrorInfo info;
  ASSERT_TRUE(info.ParseFromString(status.details(1).value()));
  EXPECT_EQ(info.reason(), "QUERY_ERROR");
  EXPECT_EQ(info.metadata().at("outcome"), "rolled_back");
  EXPECT_EQ(Query(server(), "SELECT nope").failure.postgres().position(), 8U);
}

TEST_F(FailureTest, AHugeErrorStillReachesADefaultClient) {
  Start();
  EXPECT_EQ(Query(server(), "SELECT repeat('x',20000)::int").failure.postgres().sqlstate(),
            "22P02");
}

TEST_F(FailureTest, ACommitThatFailsIsNoSuccess) {
  sql().Exec("CREATE TABLE t (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)");

  const Answer answer = Query(Start(), "INSERT INTO t VALUES (1), (1) RETURNING n");

  EXPECT_THAT(answer, FailsWith(kQueryError, kRolledBack));
  EXPECT_EQ(answer.failure.postgres().sqlstate(), "23505");
}

TEST_F(FailureTest, AWrongNumberOfParametersIsTheCallersFault) {
  const Answer answer = Query(Start(), "SELECT $1::int, $2::int", {Int(1)});
  EXPECT_THAT(answer, FailsWith(kQueryError, kRolledBack));
  EXPECT_EQ(answer.status.error_code(), grpc::INVALID_ARGUMENT);
  EXPECT_EQ(server().Health().recent_failures(), 0U);
}

TEST_F(FailureTest, ATooLargeResultHasItsTrueOutcome) {
  sql().Exec("CREATE TABLE t (body text)");
  Start({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});
  for (const char* statement :
       {"INSERT INTO t SELECT repeat('x', 1000) FROM generate_series(1, 5000) RETURNING body",
        "INSERT INTO t VALUES (repeat('x', 5000000)) RETURNING body",
        "WITH w AS (INSERT INTO t VALUES ('')) SELECT repeat('x', 1000) FROM generate_series(1, "
        "100000)",
        "WITH w AS (INSERT INTO t VALUES ('')) SELECT array_fill(1, ARRAY[3000000])"}) {
    sql().Exec("TRUNCATE t");
    const Answer answer = Query(server(), statement);
    ASSERT_EQ(answer.failure.code(), kResultTooLarge) << answer;
    EXPECT_EQ(answer.status.error_code(), grpc::RESOURCE_EXHAUSTED);
    EXPECT_FALSE(answer.failure.retryable());
    const bool written = Query(server(), "SELECT count(*) FROM t").Text() != "0";
    EXPECT_EQ(answer.failure.outcome(), written ? kCommitted : kRolledBack) << statement;
  }
}

TEST_F(FailureTest, AResultJustUnderTheLimitReachesADefaultClient) {
  Start();
  const int limit = (4 << 20) - 1024;
  EXPECT_THAT(Query(server(), "SELECT repeat('x', $1)", {Int(limit - 200)}), Succeeds());
  EXPECT_THAT(Query(server(), "SELECT repeat('x', $1)::bytea", {Int(limit - 200)}), Succeeds());
  EXPECT_EQ(Query(server(), "SELECT repeat('x', $1)", {Int(limit)}).failure.code(),
            kResultTooLarge);
}

TEST_F(FailureTest, MemoryStaysFlatUnderAnEnormousResult) {
  const std::size_t before = Start().process().PeakResidentBytes();

  EXPECT_THAT(Query(server(), "SELECT repeat('x',1000000) FROM generate_series(1,5000)"),
              FailsWith(kResultTooLarge, kRolledBack));
  const Answer cell = Query(server(), "SELECT repeat(repeat('x', 1000), 400000)");
  EXPECT_THAT(cell, FailsWith(kResultTooLarge, kUnknown));

  EXPECT_LT(server().process().PeakResidentBytes() - before, 100 * kMiB + kMemorySlack);
  EXPECT_EQ(server().Health().recent_failures(), 0U);
}

TEST_F(FailureTest, NoParameterReachesALogAMetricOrHealth) {
  Start({{"PGKEEL_LOG_LEVEL", "debug"}});

  EXPECT_FALSE(Query(server(), "SELECT $1::int", {Text("s3cret")}).ok());
  EXPECT_FALSE(Query(server(), "SELECT 's3cret', pg_terminate_backend(pg_backend_pid())").ok());

  ASSERT_TRUE(server().WaitForLog("call_failed", 2));
  EXPECT_THAT(server().Log() + server().Metrics() + server().Health().DebugString() +
                  server().Stats().DebugString(),
              Not(HasSubstr("s3cret")));
}

}  // namespace
}  // namespace pgkeel::test
