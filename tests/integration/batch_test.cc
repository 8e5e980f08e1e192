// Batches, atomic and independent.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class BatchTest : public ServerTest {
 protected:
  void SetUp() override {
    sql().Exec("CREATE TABLE t (n int PRIMARY KEY)");
    StartThroughProxy({{"POOL_MIN_SIZE", "1"},
                       {"POOL_MAX_SIZE", "1"},
                       {"POOL_VALIDATION_IDLE_TIME", "1m"},
                       {"PGKEEL_STATEMENT_CACHE_LIFETIME", "1m"}});
  }

  static v1::BatchRequest Inserts(int from, int count, Mode mode = Mode::kAtomic) {
    v1::BatchRequest request = BatchOf({}, mode);
    for (int i = from; i < from + count; ++i) {
      *request.add_statements() = Statement("INSERT INTO t VALUES ($1)", {Int(i)});
    }
    return request;
  }

  // Through the pool's one connection, so that whatever a batch left running has ended.
  std::string Rows() { return Query(server(), "SELECT count(*) FROM t").Text(); }
};

TEST_F(BatchTest, AThousandInsertsAreOneFlightAndOneParse) {
  ASSERT_THAT(Query(server(), "SELECT 1"), Succeeds());
  proxy().ResetCounters();
  ASSERT_THAT(Batch(server(), Inserts(0, 1000)), Succeeds());
  EXPECT_EQ(proxy().Count(Direction::kToServer, 'P', "INSERT"), 1);
  // With the replies held back, a batch that waited for one could not be sent whole.
  proxy().ResetCounters();
  proxy().Delay(Direction::kToClient, 1500ms);

  const BatchAnswer answer = Batch(server(), Inserts(1000, 1000));

  ASSERT_THAT(answer, Succeeds());
  EXPECT_EQ(proxy().Count(Direction::kToServer, 'S'), 1);
  EXPECT_EQ(proxy().Count(Direction::kToServer, 'P', "INSERT"), 0);
  EXPECT_LT(ToChrono(answer.response.info().execution_time()), 3s);
  EXPECT_EQ(answer.response.entries_size(), 1000);
  EXPECT_EQ(answer.Text(999), "INSERT 0 1");
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 2000);
}

TEST_F(BatchTest, RepeatedSqlIsPreparedOnceEvenWhenNoOtherCallMayReuseIt) {
  v1::BatchRequest request = BatchOfSql({"CREATE TEMP TABLE m (x float4)"});
  for (int i = 0; i < 50; ++i)
    *request.add_statements() = Statement("INSERT INTO m VALUES ($1)", {Double(0.5)});
  for (int round = 1; round <= 2; ++round) {
    ASSERT_THAT(Batch(server(), request), Succeeds());
    EXPECT_EQ(proxy().Count(Direction::kToServer, 'P', "INTO m"), round);
  }
}

TEST_F(BatchTest, StatementsThatRefuseATransactionBlockWorkInAnIndependentOne) {
  sql().Exec(R"(CREATE PROCEDURE half(n int) LANGUAGE plpgsql AS
    $$BEGIN INSERT INTO t VALUES (n); COMMIT; PERFORM 1 / n; END$$)");

  const BatchAnswer answer =
      Batch(server(), BatchOfSql({"SELECT 1/0", "VACUUM t", "CALL half(0)", "CALL half(1)",
                                  "VACUUM nope", "SELECT 1/0", "SELECT count(*) FROM t"},
                                 Mode::kIndependent));

  EXPECT_THAT(answer.FailureOf(0), IsFailure(kQueryError, kRolledBack));
  EXPECT_EQ(answer.Text(1), "VACUUM");
  EXPECT_THAT(answer.FailureOf(2), IsFailure(kQueryError, kUnknown));
  EXPECT_EQ(answer.Text(3), "CALL");
  EXPECT_EQ(answer.FailureOf(4).postgres().sqlstate(), "42P01");
  EXPECT_THAT(answer.FailureOf(5), IsFailure(kQueryError, kRolledBack));
  EXPECT_EQ(answer.Text(6), "2");
}

TEST_F(BatchTest, AFailureInTheMiddleLeavesNoRowAndNamesTheIndex) {
  v1::BatchRequest request = Inserts(0, 1000);
  *request.mutable_statements(617)->mutable_params(0) = Int(3);

  const BatchAnswer answer = Batch(server(), request);

  EXPECT_THAT(answer, FailsWith(kQueryError, kRolledBack));
  EXPECT_EQ(answer.status.error_code(), grpc::ALREADY_EXISTS);
  EXPECT_EQ(answer.failure.statement_index(), 617U);
  EXPECT_EQ(Rows(), "0");
}

TEST_F(BatchTest, BadBatchesAreRefusedBeforeAnythingRuns) {
  EXPECT_THAT(Batch(server(), BatchOf({})), FailsWith(kInvalidRequest, kNotExecuted));
  EXPECT_THAT(Batch(server(), Inserts(0, 10001)), FailsWith(kInvalidRequest, kNotExecuted));
  const BatchAnswer commit = Batch(server(), BatchOfSql({"INSERT INTO t VALUES (1)", "COMMIT"}));
  EXPECT_THAT(commit, FailsWith(kInvalidRequest, kNotExecuted));
  EXPECT_EQ(commit.failure.statement_index(), 1U);
  EXPECT_EQ(Rows(), "0");
  EXPECT_THAT(Batch(server(), Inserts(0, 10000)), Succeeds());
}

TEST_F(BatchTest, LocalSettingsSavepointsCursorsAndNewTypesWork) {
  const std::string epoch = "SELECT extract(epoch FROM '1970-01-01 12:00'::timestamptz)::int";
  v1::BatchRequest request =
      BatchOfSql({epoch, "SET LOCAL TimeZone = 'Asia/Tokyo'", epoch,
                  "SET CONSTRAINTS ALL IMMEDIATE", "SAVEPOINT s", "INSERT INTO t VALUES (1)",
                  "ROLLBACK TO SAVEPOINT s", "DECLARE c CURSOR FOR SELECT 7", "FETCH c",
                  "CREATE TYPE mood AS ENUM ('a', 'b')", "DO $$BEGIN RAISE NOTICE 'mine'; END$$"});
  *request.add_statements() = Statement("SELECT $1::mood[]", {Array({Text("a"), Text("b")})});

  const BatchAnswer answer = Batch(server(), request);

  ASSERT_THAT(answer, Succeeds());
  EXPECT_EQ(answer.Text(0), "43200");
  EXPECT_EQ(answer.Text(2), "10800");
  EXPECT_EQ(answer.Text(8), "7");
  EXPECT_EQ(answer.response.entries(10).result().notices(0).message(), "mine");
  EXPECT_EQ(answer.response.entries(11).result().rows(0).values(0), Array({Text("a"), Text("b")}));
  EXPECT_EQ(Rows(), "0");
}

TEST_F(BatchTest, ALargeResultBeforeALargeParameterDoesNotDeadlock) {
  v1::BatchRequest request =
      BatchOf({Statement("SELECT repeat('x', 100000) FROM generate_series(1, 300)"),
               Statement("SELECT length($1)", {Bytes(std::string(15 << 20, 'y'))})});
  request.mutable_statements(0)->set_max_rows(30);

  EXPECT_EQ(Batch(server(), request).Text(1), std::to_string(15 << 20));
}

TEST_F(BatchTest, TheBudgetBoundsAnAtomicBatchAsAWhole) {
  v1::BatchRequest request = Inserts(0, 1);
  for (int i = 0; i < 20; ++i) request.add_statements()->set_sql("SELECT pg_sleep(0.4)");

  EXPECT_THAT(Batch(server(), request, 2500ms), FailsWith(kTimeout, kRolledBack));

  EXPECT_EQ(Rows(), "0");
}

TEST_F(BatchTest, AStaleStatementDoesNotShowInEitherMode) {
  for (const Mode mode : {Mode::kAtomic, Mode::kIndependent}) {
    sql().Exec("DROP TABLE t; CREATE TABLE t (n int)");
    const v1::BatchRequest request =
        BatchOfSql({"INSERT INTO t VALUES (1)", "SELECT * FROM t", "SELECT count(*) FROM t"}, mode);
    ASSERT_EQ(Batch(server(), request).Text(2), "1");
    sql().Exec("ALTER TABLE t ADD m int");

    const BatchAnswer answer = Batch(server(), request);

    EXPECT_EQ(answer.Text(2), "2");
    EXPECT_EQ(answer.response.entries(1).result().columns_size(), 2);
  }
}

TEST_F(BatchTest, IndependentStatementsCommitAlone) {
  sql().Exec("INSERT INTO t SELECT generate_series(0, 999, 3)");
  proxy().ResetCounters();

  const BatchAnswer answer = Batch(server(), Inserts(0, 1000, Mode::kIndependent));

  ASSERT_THAT(answer, Succeeds());
  EXPECT_FALSE(answer.response.incomplete());
  for (int i = 0; i < 1000; ++i) {
    if (i % 3 != 0) {
      ASSERT_EQ(answer.Text(i), "INSERT 0 1");
      continue;
    }
    ASSERT_THAT(answer.FailureOf(i), IsFailure(kQueryError, kRolledBack));
    ASSERT_EQ(answer.FailureOf(i).statement_index(), static_cast<unsigned>(i));
  }
  EXPECT_EQ(Rows(), "1000");
  // What follows a failure is sent again, but not the whole rest each time.
  EXPECT_LT(proxy().Count(Direction::kToServer, 'B', "COMMIT"), 5000);
}

TEST_F(BatchTest, AnIndependentBatchOutOfTimeReturnsWhatFinishedAndRunsNoMore) {
  sql().Exec("CREATE TYPE mood AS ENUM ('a')");
  v1::BatchRequest request = BatchOfSql({"SELECT ARRAY['a'::mood]"}, Mode::kIndependent);
  for (int i = 1; i < 30; ++i) {
    *request.add_statements() = Statement("INSERT INTO t SELECT $1 FROM pg_sleep(0.3)", {Int(i)});
  }

  const BatchAnswer answer = Batch(server(), request, 2500ms);

  ASSERT_THAT(answer, Succeeds());
  EXPECT_TRUE(answer.response.incomplete());
  ASSERT_EQ(answer.response.entries_size(), 30);
  EXPECT_EQ(answer.response.entries(0).result().rows(0).values(0), Array({Text("a")}));
  int finished = 1;
  while (answer.response.entries(finished).has_result()) ++finished;
  EXPECT_GE(finished, 3);
  EXPECT_EQ(answer.FailureOf(finished).code(), kTimeout);
  for (int i = finished + 1; i < 30; ++i) {
    EXPECT_THAT(answer.FailureOf(i), IsFailure(kTimeout, kNotExecuted));
    EXPECT_TRUE(answer.FailureOf(i).retryable());
  }
  EXPECT_EQ(Rows(), std::to_string(finished - 1));
}

TEST_F(BatchTest, AnIndependentBatchThatIsCutSaysWhatItKnows) {
  proxy().Arm({.direction = Direction::kToClient, .type = 'C', .containing = "INSERT", .nth = 3});

  const BatchAnswer answer = Batch(server(), Inserts(0, 5, Mode::kIndependent));

  ASSERT_THAT(answer, Succeeds());
  EXPECT_TRUE(answer.response.incomplete());
  EXPECT_EQ(answer.Text(1), "INSERT 0 1");
  for (int i = 2; i < 5; ++i) {
    EXPECT_THAT(answer.FailureOf(i), IsFailure(kConnectionFailed, kUnknown));
    EXPECT_FALSE(answer.FailureOf(i).retryable());
  }
}

TEST_F(BatchTest, ResultsThatDoNotFitAreNamed) {
  const std::vector<std::string> statements = {
      "SELECT repeat('x', 3000000)", "INSERT INTO t VALUES (1) RETURNING repeat('x', 3000000)",
      "SELECT 3"};
  const BatchAnswer independent = Batch(server(), BatchOfSql(statements, Mode::kIndependent));
  ASSERT_THAT(independent, Succeeds());
  EXPECT_THAT(independent.FailureOf(1), IsFailure(kResultTooLarge, kCommitted));
  EXPECT_EQ(independent.Text(2), "3");
  EXPECT_EQ(Rows(), "1");

  sql().Exec("TRUNCATE t");
  const BatchAnswer atomic = Batch(server(), BatchOfSql(statements));
  EXPECT_EQ(atomic.failure.code(), kResultTooLarge);
  EXPECT_EQ(atomic.failure.statement_index(), 1U);
  EXPECT_EQ(atomic.failure.outcome(), Rows() == "1" ? kCommitted : kRolledBack);
}

TEST_F(BatchTest, ThousandsOfFailuresStillFitInOneResponse) {
  Start();
  v1::BatchRequest request = BatchOfSql({"SELECT repeat('x', 4000000)"}, Mode::kIndependent);
  for (int i = 0; i < 4000; ++i) request.add_statements()->set_sql("SELECT repeat('y', 600)::int");

  const BatchAnswer answer = Batch(server(), request, 30s);

  ASSERT_THAT(answer, Succeeds());
  EXPECT_EQ(answer.FailureOf(0).code(), kResultTooLarge);
  EXPECT_THAT(answer.FailureOf(1).postgres().message(), HasSubstr("invalid input"));
  EXPECT_EQ(answer.FailureOf(4000).postgres().sqlstate(), "22P02");
}

}  // namespace
}  // namespace pgkeel::test
