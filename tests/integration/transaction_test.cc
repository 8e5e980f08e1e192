// Transaction.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class TransactionTest : public ServerTest {
 protected:
  void SetUp() override {
    sql().Exec("CREATE TABLE t (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)");
    Start({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});
  }

  std::string Rows() {
    return Query(server(), "SELECT coalesce(array_agg(n ORDER BY n), '{}') FROM t").Text();
  }
};

TEST_F(TransactionTest, WorkShowsOnlyAfterTheCommit) {
  Txn txn(server());
  ASSERT_EQ(txn.Text("INSERT INTO t VALUES ($1)", {Int(1)}), "INSERT 0 1");
  EXPECT_EQ(txn.Text("SELECT count(*) FROM t"), "1");
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);

  ASSERT_THAT(txn.Commit(), Succeeds());

  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 1);
}

TEST_F(TransactionTest, EveryOtherEndingRollsBack) {
  const auto begun = [&] {
    auto txn = std::make_unique<Txn>(server());
    EXPECT_EQ(txn->Text("INSERT INTO t SELECT 1 FROM pg_advisory_lock(7)"), "INSERT 0 1");
    return txn;
  };
  EXPECT_THAT(begun()->Rollback(), Succeeds());
  EXPECT_THAT(begun()->Close(), FailsWith(v1::FAILURE_CODE_CANCELLED, kRolledBack));
  begun()->Cancel();
  const auto confused = begun();
  EXPECT_FALSE(confused->Send({}));
  EXPECT_THAT(confused->Finish(), FailsWith(kInvalidRequest, kRolledBack));

  EXPECT_EQ(Rows(), "{}");
  EXPECT_EQ(sql().Scalar("SELECT pg_try_advisory_xact_lock(7)"), "t");
  EXPECT_TRUE(server().Stats().recycles().empty());
}

TEST_F(TransactionTest, CommittingAnAbortedTransactionFails) {
  Txn txn(server());
  ASSERT_EQ(txn.Text("INSERT INTO t VALUES (1)"), "INSERT 0 1");
  const v1::Failure failure = txn.Run("SELECT 1/0").failure();
  EXPECT_THAT(failure, IsFailure(kQueryError, kRolledBack));
  EXPECT_EQ(failure.statement_index(), 1U);
  EXPECT_EQ(txn.Run("SELECT 1").failure().postgres().sqlstate(), "25P02");

  const Ending ending = txn.Commit();

  EXPECT_THAT(ending, FailsWith(kQueryError, kRolledBack));
  EXPECT_EQ(ending.failure.postgres().sqlstate(), "22012");
  EXPECT_EQ(Rows(), "{}");
}

TEST_F(TransactionTest, ADeferredViolationFailsTheCommit) {
  Txn txn(server());
  ASSERT_EQ(txn.Text("INSERT INTO t VALUES (1), (1)"), "INSERT 0 2");
  const Ending ending = txn.Commit();
  EXPECT_THAT(ending, FailsWith(kQueryError, kRolledBack));
  EXPECT_EQ(ending.status.error_code(), grpc::ALREADY_EXISTS);
}

TEST_F(TransactionTest, ASavepointRecoversFromAnErrorOrATooLargeResult) {
  Txn txn(server());
  ASSERT_EQ(txn.Text("INSERT INTO t VALUES (1)"), "INSERT 0 1");
  ASSERT_EQ(txn.Text("SAVEPOINT s"), "SAVEPOINT");
  ASSERT_TRUE(txn.Run("INSERT INTO t VALUES (1/0)").has_failure());
  ASSERT_EQ(txn.Text("ROLLBACK TO s"), "ROLLBACK");
  EXPECT_THAT(txn.Run("INSERT INTO t VALUES (2) RETURNING repeat('x', 5000000)").failure(),
              IsFailure(kResultTooLarge, kRolledBack));
  EXPECT_EQ(txn.Run("SELECT 1").failure().postgres().sqlstate(), "25P02");
  ASSERT_EQ(txn.Text("ROLLBACK TO s"), "ROLLBACK");
  // A refused statement never reaches PostgreSQL, so the transaction goes on.
  EXPECT_THAT(txn.Run("COMMIT").failure(), IsFailure(kInvalidRequest, kNotExecuted));
  ASSERT_EQ(txn.Text("INSERT INTO t VALUES (3)"), "INSERT 0 1");

  ASSERT_THAT(txn.Commit(), Succeeds());

  EXPECT_EQ(Rows(), "{1,3}");
}

TEST_F(TransactionTest, OptionsHoldForEveryStatement) {
  v1::CallOptions options;
  options.set_isolation(v1::ISOLATION_REPEATABLE_READ);
  options.set_read_only(true);
  (*options.mutable_settings())["app.tenant"] = "7";
  Txn txn(server(), options);
  const auto accepted = txn.Send({});
  ASSERT_TRUE(accepted && accepted->reply_case() == v1::TransactionResponse::REPLY_NOT_SET);

  EXPECT_EQ(txn.Text("SELECT count(*) FROM t"), "0");
  sql().Exec("INSERT INTO t VALUES (1)");
  EXPECT_EQ(txn.Text("SELECT count(*) FROM t"), "0");
  EXPECT_EQ(txn.Text("SELECT current_setting('app.tenant')"), "7");
  EXPECT_EQ(txn.Run("INSERT INTO t VALUES (2)").failure().postgres().sqlstate(), "25006");

  v1::TransactionRequest late;
  late.mutable_options()->set_read_only(false);
  late.mutable_commit();
  EXPECT_FALSE(txn.Send(late));
  EXPECT_THAT(txn.Finish(), FailsWith(kInvalidRequest, kRolledBack));
}

TEST_F(TransactionTest, CursorsAndTypesMadeInsideWork) {
  Txn txn(server());
  ASSERT_EQ(txn.Text("CREATE DOMAIN frame AS box"), "CREATE DOMAIN");
  const v1::Value boxes = Array({Text("(1,1),(0,0)"), Text("(2,2),(0,0)")});
  ASSERT_EQ(txn.Text("DECLARE c CURSOR FOR SELECT $1::frame[]", {boxes}), "DECLARE CURSOR");
  EXPECT_EQ(txn.Run("FETCH c").result().rows(0).values(0), boxes);
  EXPECT_THAT(txn.Rollback(), Succeeds());
}

TEST_F(TransactionTest, AnEmptyTransactionTakesNoConnection) {
  EXPECT_THAT(Txn(server()).Commit(), Succeeds());
  EXPECT_EQ(server().Stats().pool().total_acquisitions(), 0U);
}

TEST_F(TransactionTest, EachStatementGetsWhatIsLeft) {
  Txn txn(server(), std::nullopt, 3s);
  const std::string limit = "SELECT setting::int FROM pg_settings WHERE name = 'statement_timeout'";
  const int first = std::stoi(txn.Text(limit));
  ASSERT_EQ(txn.Text("INSERT INTO t SELECT 1 FROM pg_sleep(0.5)"), "INSERT 0 1");
  ASSERT_EQ(txn.Text("SET LOCAL statement_timeout = 0"), "SET");
  const int later = std::stoi(txn.Text(limit));
  EXPECT_GT(later, 0);
  EXPECT_LE(later, first - 500);

  txn.Run("SELECT pg_sleep(9)");

  EXPECT_THAT(txn.Finish(), FailsWith(kTimeout, kRolledBack));
  EXPECT_EQ(Rows(), "{}");
}

TEST_F(TransactionTest, AShorterLimitOfTheCallersOwnHolds) {
  Txn txn(server());
  ASSERT_EQ(txn.Text("SET LOCAL statement_timeout = '1s'"), "SET");
  EXPECT_EQ(txn.Text("SHOW statement_timeout"), "1s");

  const v1::Failure failure = txn.Run("SELECT pg_sleep(19)").failure();

  EXPECT_THAT(failure, IsFailure(kTimeout, kRolledBack));
  EXPECT_THAT(failure.message(), testing::HasSubstr("own SQL"));
}

TEST_F(TransactionTest, SilenceEndsATransaction) {
  Start({{"PGKEEL_TRANSACTION_IDLE_TIMEOUT", "500ms"}});
  Txn txn(server());
  ASSERT_EQ(txn.Text("INSERT INTO t SELECT 1 FROM pg_sleep(0.8)"), "INSERT 0 1");

  const Ending ending = txn.Finish();

  EXPECT_THAT(ending, FailsWith(kTimeout, kRolledBack));
  EXPECT_THAT(ending.failure.message(), HasSubstr("PGKEEL_TRANSACTION_IDLE_TIMEOUT"));
  EXPECT_THAT(Txn(server()).Finish(), FailsWith(kTimeout, kNotExecuted));
  EXPECT_EQ(Rows(), "{}");
}

TEST_F(TransactionTest, ASessionThatEndsBetweenStatementsIsReportedAtOnce) {
  Txn timed(server());
  ASSERT_EQ(timed.Text("SET LOCAL idle_in_transaction_session_timeout = 50"), "SET");
  EXPECT_THAT(timed.Finish(), FailsWith(kTimeout, kRolledBack));
  EXPECT_EQ(server().Health().recent_failures(), 0U);

  Txn ended(server());
  ASSERT_EQ(ended.Text("INSERT INTO t VALUES (1)"), "INSERT 0 1");
  TerminateBackends();
  EXPECT_THAT(ended.Finish(), FailsWith(kConnectionFailed, kRolledBack));
}

}  // namespace
}  // namespace pgkeel::test
