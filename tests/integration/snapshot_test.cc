// The caller's SQL, and nothing of pgkeel's, takes a transaction's snapshot.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <future>
#include <string>

#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

constexpr const char* kTakeNext = "INSERT INTO t SELECT max(n) + 1 FROM t RETURNING n";

class SnapshotTest : public ServerTest {
 protected:
  void SetUp() override {
    role_ = cluster().CreateRole();
    sql().Exec(R"(CREATE SCHEMA "it's, ""odd"""; SET search_path = "it's, ""odd""", public;
      CREATE TABLE t AS SELECT 1 AS n; GRANT ALL ON SCHEMA "it's, ""odd""" TO PUBLIC;
      GRANT ALL ON t TO PUBLIC)");
    Start();
  }

  v1::CallOptions Options() const {
    v1::CallOptions options;
    options.set_isolation(v1::ISOLATION_REPEATABLE_READ);
    options.mutable_settings()->insert(
        {{"search_path", R"(Nowhere ,"it's, ""odd""")"}, {"role", role_}, {"app.note", "a'\\b"}});
    return options;
  }

  v1::BatchRequest Locking(const std::vector<std::string>& statements,
                           const std::string& key = "") {
    v1::BatchRequest request = BatchOfSql(statements);
    *request.mutable_options() = Options();
    request.mutable_write()->set_idempotency_key(key);
    return request;
  }

  bool SomeoneWaitsFor(const std::string& event) {
    return Eventually([&] {
      sql().Exec("SELECT pg_stat_clear_snapshot()");
      return sql().Number("SELECT count(*) FROM pg_stat_activity WHERE wait_event = $1", {event}) >
             0;
    });
  }

  // Runs `call`, which locks the table, while another transaction takes the next number first.
  template <typename Call>
  void ExpectTheNumberAfterAWriters(Call call) {
    sql().Exec("BEGIN");
    const std::int64_t taken = sql().Number(kTakeNext);
    std::future<std::string> number = std::async(std::launch::async, call);
    EXPECT_TRUE(SomeoneWaitsFor("relation"));
    sql().Exec("COMMIT");
    EXPECT_EQ(number.get(), std::to_string(taken + 1));
  }

  std::string role_;
};

TEST_F(SnapshotTest, LockTableComesBeforeTheSnapshot) {
  const std::vector<std::string> steps = {"SET LOCAL lock_timeout = '20s'", "SAVEPOINT s", "LOCK t",
                                          kTakeNext};
  ExpectTheNumberAfterAWriters([&] { return Batch(server(), Locking(steps)).Text(3); });
  ExpectTheNumberAfterAWriters([&] {
    Txn txn(server(), Options());
    std::string last;
    for (const std::string& step : steps) last = txn.Text(step);
    EXPECT_EQ(txn.Text("SELECT current_user || current_setting('app.note')"), role_ + "a'\\b");
    EXPECT_THAT(txn.Commit(), Succeeds());
    return last;
  });
  ExpectTheNumberAfterAWriters([&] { return Batch(server(), Locking(steps, "k")).Text(3); });
  EXPECT_TRUE(Batch(server(), Locking(steps, "k")).response.info().duplicate());
}

TEST_F(SnapshotTest, AKeyHoldsThoughItsClaimComesLate) {
  const v1::BatchRequest undone =
      Locking({"SAVEPOINT s", "SELECT 1", "ROLLBACK TO s", kTakeNext}, "undone");
  const v1::BatchRequest impatient = Locking({"LOCK t NOWAIT", kTakeNext}, "impatient");
  const v1::BatchRequest no_query = Locking({"LOCK t", "NOTIFY news"}, "no query");
  for (const v1::BatchRequest& request : {undone, impatient, no_query}) {
    ASSERT_THAT(Batch(server(), request), Succeeds());
    EXPECT_TRUE(Batch(server(), request).response.info().duplicate());
  }
  sql().Exec("BEGIN; LOCK t");
  EXPECT_TRUE(Batch(server(), impatient).response.info().duplicate());
  EXPECT_EQ(
      Batch(server(), Locking({"LOCK t NOWAIT", kTakeNext}, "new")).failure.postgres().sqlstate(),
      "55P03");
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 3);
}

TEST_F(SnapshotTest, AnotherTransactionsSnapshotCanBeAdopted) {
  Sql exporter = cluster().Connect(database());
  exporter.Exec("BEGIN ISOLATION LEVEL REPEATABLE READ");
  const std::string snapshot = exporter.Scalar("SELECT pg_export_snapshot()");
  sql().Exec(kTakeNext);

  EXPECT_EQ(Batch(server(),
                  Locking({"SET TRANSACTION SNAPSHOT '" + snapshot + "'", "SELECT max(n) FROM t"}))
                .Text(1),
            "1");
}

TEST_F(SnapshotTest, AReadOnlyCallStaysSoBeforeItsSnapshot) {
  for (const char* lift :
       {"SET LOCAL transaction_read_only = off", "SET LOCAL TRANSACTION READ WRITE",
        R"(SET LOCAL "Transaction_Read_Only" TO DEFAULT)",
        R"(SET LOCAL U&"transaction\005fread_only" = off)"}) {
    v1::BatchRequest request = Locking({lift, kTakeNext});
    request.mutable_options()->set_read_only(true);
    EXPECT_THAT(Batch(server(), request), FailsWith(kInvalidRequest, kNotExecuted)) << lift;
  }
}

TEST_F(SnapshotTest, TheTimeLimitShrinksBeforeTheSnapshotToo) {
  Txn txn(server(), Options(), 50s);
  txn.Run("SET LOCAL statement_timeout = 0");
  EXPECT_THAT(txn.Text("SHOW statement_timeout"), testing::MatchesRegex("[2-5][0-9](...m)?s"));
  txn.Run("SET LOCAL statement_timeout = '7s'");
  EXPECT_EQ(txn.Text("SHOW statement_timeout"), "7s");
}

TEST_F(SnapshotTest, ADeferrableCallWaitsForASafeSnapshot) {
  sql().Exec("BEGIN ISOLATION LEVEL SERIALIZABLE");
  sql().Exec(kTakeNext);
  v1::QueryRequest request = Request("SELECT current_setting('transaction_deferrable')");
  request.mutable_options()->set_isolation(v1::ISOLATION_SERIALIZABLE);
  request.mutable_options()->set_read_only(true);
  EXPECT_EQ(Query(server(), request).Text(), "off");
  request.mutable_options()->set_deferrable(true);
  EXPECT_EQ(Query(server(), request, 1s).failure.code(), kTimeout);

  const BackgroundQuery waiting(server(), request);
  EXPECT_TRUE(SomeoneWaitsFor("SafeSnapshot"));
  sql().Exec("COMMIT");

  EXPECT_EQ(waiting.Await().Text(), "on");
}

}  // namespace
}  // namespace pgkeel::test
