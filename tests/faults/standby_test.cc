// With a synchronous standby, nothing is acknowledged that the standby lacks.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <functional>
#include <optional>
#include <string>
#include <thread>

#include "tests/support/keyed_calls.h"
#include "tests/support/replicated_pair.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

constexpr const char* kOneRow = "INSERT INTO t VALUES (1)";

class StandbyTest : public ServerTest {
 protected:
  void SetUp() override {
    UseOwnCluster();
    sql().Exec(R"(CREATE TABLE t (n int); CREATE TABLE hushed (n int);
      CREATE FUNCTION hush() RETURNS trigger LANGUAGE plpgsql AS
        $$BEGIN SET LOCAL client_min_messages = error; RETURN NULL; END$$;
      CREATE CONSTRAINT TRIGGER late AFTER INSERT ON hushed INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION hush();
      CREATE PROCEDURE quietly() LANGUAGE plpgsql AS
        $$BEGIN COMMIT; SET client_min_messages = error; INSERT INTO t VALUES (1); END$$)");
  }

  ReplicatedPair& pair() {
    if (!pair_) pair_.emplace(cluster());
    return *pair_;
  }

  std::string BothHosts() {
    return "postgresql://postgres@127.0.0.1:" + std::to_string(cluster().port()) +
           ",127.0.0.1:" + std::to_string(pair().standby().port()) + "/postgres";
  }

  void StartWithLedger(Variables more = {}) {
    more.emplace("DATABASE_URL", BothHosts());
    ASSERT_THAT(Query(Start(more), Keyed("first", "SELECT 1")), Succeeds());
  }

  // As an operator would, ends every wait for the standby for as long as `work` runs.
  void WhileCancelling(const std::function<void()>& work) {
    const std::jthread canceller([this](const std::stop_token& stop) {
      Sql outside = cluster().Connect();
      while (!stop.stop_requested()) {
        outside.Exec(
            "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
        std::this_thread::sleep_for(20ms);
      }
    });
    work();
  }

  Ending AskAfter(const std::string& key, std::chrono::nanoseconds deadline) {
    grpc::ClientContext context;
    SetDeadline(context, deadline);
    v1::GetWriteRequest request;
    request.set_idempotency_key(key);
    v1::GetWriteResponse response;
    return Ending(server().database().GetWrite(&context, request, &response));
  }

  std::int64_t RowsOnStandby() {
    return pair().standby().Connect().Number("SELECT count(*) FROM t");
  }

 private:
  std::optional<ReplicatedPair> pair_;
};

TEST_F(StandbyTest, ARepeatAndGetWriteWaitForTheStandbyAsTheWriteDid) {
  StartWithLedger();
  pair().FreezeLink();
  const v1::QueryRequest write = Keyed("k", kOneRow);

  const Answer first = Query(server(), write, 2500ms);
  ASSERT_THAT(first, FailsWith(kTimeout, kUnknown));
  EXPECT_THAT(first.failure.message(), HasSubstr("standby"));
  EXPECT_THAT(first.failure.suggestion(), HasSubstr("synchronous_standby_names"));
  EXPECT_THAT(Query(server(), write, 2500ms), FailsWith(kTimeout, kUnknown));
  EXPECT_EQ(AskAfter("k", 2500ms).failure.code(), kTimeout);
  EXPECT_EQ(GetWrite(server(), "other").state(), v1::WRITE_STATE_NOT_FOUND);

  pair().ThawLink();
  EXPECT_TRUE(Query(server(), write).response.info().duplicate());
  EXPECT_EQ(GetWrite(server(), "k").state(), v1::WRITE_STATE_COMMITTED);
  pair().FailOver();
  EXPECT_EQ(RowsOnStandby(), 1);
}

TEST_F(StandbyTest, ARepeatWaitsAsItsWriteAskedWhereCommitsAreLocalByDefault) {
  sql().Exec("ALTER ROLE postgres SET synchronous_commit = local");
  StartWithLedger();
  pair().FreezeLink();
  v1::QueryRequest by_setting = Keyed("setting", kOneRow);
  (*by_setting.mutable_options()->mutable_settings())["synchronous_commit"] = "on";
  v1::BatchRequest by_sql = BatchOfSql({"SET LOCAL synchronous_commit = on", kOneRow});
  by_sql.mutable_write()->set_idempotency_key("sql");

  WhileCancelling([&] {
    for (int i = 0; i < 2; ++i) {
      EXPECT_THAT(Query(server(), Keyed("local", kOneRow)), Succeeds());
      EXPECT_EQ(Query(server(), by_setting, 1500ms).failure.outcome(), kUnknown);
      EXPECT_EQ(Batch(server(), by_sql, 1500ms).failure.outcome(), kUnknown);
    }
  });
}

TEST_F(StandbyTest, AKeyedWriteWhoseBackendIsEndedInTheWaitIsNotTakenForCommitted) {
  StartWithLedger();
  pair().FreezeLink();
  const BackgroundQuery write(server(), Keyed("k", kOneRow), 4s);
  ASSERT_TRUE(Eventually([&] { return pair().CommitsWaiting() == 1; }));

  sql().Exec("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");

  EXPECT_EQ(write.Await().failure.outcome(), kUnknown) << write.Await();
}

TEST_F(StandbyTest, ABufferedWriteStaysInTheSpoolUntilTheStandbyHasIt) {
  const TempDir spool;
  StartWithLedger({{"PGKEEL_SPOOL_DIR", spool.path()}});
  pair().FreezeLink();

  const Answer answer = Query(server(), Bufferable("k", kOneRow), 2500ms);
  ASSERT_EQ(answer.response.info().write_state(), v1::WRITE_STATE_BUFFERED) << answer;
  // More cuts than the strikes that make a dead letter.
  const auto cuts = [&] {
    const std::string log = cluster().Log();
    int count = 0;
    for (auto at = log.find("canceling wait"); at != std::string::npos; ++count) {
      at = log.find("canceling wait", at + 1);
    }
    return count;
  };
  WhileCancelling([&] { EXPECT_TRUE(Eventually([&] { return cuts() > 12; }, 40s)); });
  EXPECT_EQ(GetWrite(server(), "k").state(), v1::WRITE_STATE_BUFFERED);

  pair().FailOver();
  EXPECT_TRUE(Eventually([&] { return server().Stats().spool().backlog() == 0; }));
  EXPECT_EQ(RowsOnStandby(), 1);
}

TEST_F(StandbyTest, NoWayOfHidingTheWarningTurnsACutWaitIntoSuccess) {
  pair();
  Start();
  pair().FreezeLink();
  v1::QueryRequest by_setting = Request(kOneRow);
  (*by_setting.mutable_options()->mutable_settings())["client_min_messages"] = "error";
  const std::string hush = "SET LOCAL client_min_messages = error";
  const std::string by_trigger = "INSERT INTO hushed VALUES (1)";

  WhileCancelling([&] {
    const auto unknown = FailsWith(kConnectionFailed, kUnknown);
    EXPECT_THAT(Query(server(), by_setting), unknown);
    EXPECT_THAT(Query(server(), by_trigger), unknown);
    EXPECT_THAT(Query(server(), "CALL quietly()"), unknown);
    EXPECT_THAT(Stream(server(), by_trigger).Finish(), unknown);
    EXPECT_THAT(Batch(server(), BatchOfSql({hush, kOneRow})), unknown);
    const BatchAnswer each =
        Batch(server(),
              BatchOfSql({by_trigger, "SELECT 1", by_trigger, "SELECT 1/0"}, Mode::kIndependent));
    EXPECT_THAT(each.FailureOf(0), IsFailure(kConnectionFailed, kUnknown));
    EXPECT_EQ(each.Text(1), "1");
    EXPECT_THAT(each.FailureOf(2), IsFailure(kConnectionFailed, kUnknown));
    EXPECT_THAT(each.FailureOf(3), IsFailure(kQueryError, kRolledBack));
    Txn txn(server());
    txn.Run(hush);
    txn.Run(kOneRow);
    EXPECT_THAT(txn.Commit(), unknown);
  });

  pair().ThawLink();
  EXPECT_THAT(Query(server(), by_setting), Succeeds());
  EXPECT_THAT(Query(server(), "CALL quietly()"), Succeeds());
}

TEST_F(StandbyTest, ARoleThatHidesWarningsStillLearnsOfItsDeadline) {
  sql().Exec("ALTER ROLE postgres SET client_min_messages = error");
  pair();
  Start();
  EXPECT_EQ(Query(server(), "DO $$BEGIN RAISE WARNING 'x'; END$$").result().notices_size(), 0);
  pair().FreezeLink();

  EXPECT_THAT(Query(server(), kOneRow, {}, 2500ms), FailsWith(kTimeout, kUnknown));
  EXPECT_EQ(Query(server(), "SELECT count(*) FROM t").Text(), "1");
}

TEST_F(StandbyTest, AStandbyThatIsAddedUnderOpenConnectionsCountsAtOnce) {
  sql().Exec("ALTER ROLE postgres SET client_min_messages = error");
  Start({{"POOL_MIN_SIZE", "3"}, {"POOL_MAX_SIZE", "3"}});
  Txn begun_before(server());
  begun_before.Run(kOneRow);
  pair().FreezeLink();

  WhileCancelling([&] {
    EXPECT_THAT(Query(server(), kOneRow), FailsWith(kConnectionFailed, kUnknown));
    EXPECT_THAT(begun_before.Commit(), FailsWith(kConnectionFailed, kUnknown));
  });
}

TEST_F(StandbyTest, ReadsAndLocalCommitsDoNotWaitForAStandbyThatWasJustAdded) {
  Start({{"POOL_MIN_SIZE", "2"}, {"POOL_MAX_SIZE", "2"}});
  Txn local(server());
  local.Run("SELECT count(*) FROM t");
  pair().FreezeLink();

  EXPECT_THAT(Query(server(), "SELECT count(*) FROM t"), Succeeds());
  EXPECT_THAT(local.Commit(), Succeeds());
  v1::QueryRequest write = Request("CALL quietly()");
  (*write.mutable_options()->mutable_settings())["synchronous_commit"] = "local";
  EXPECT_THAT(Query(server(), write), Succeeds());
}

TEST_F(StandbyTest, WithoutAStandbyAWriteCostsNothingMore) {
  ASSERT_THAT(Query(StartThroughProxy({{"POOL_MIN_SIZE", "1"},
                                       {"POOL_MAX_SIZE", "1"},
                                       {"POOL_VALIDATION_IDLE_TIME", "1m"}}),
                    Keyed("first", "SELECT 1")),
              Succeeds());
  proxy().ResetCounters();
  const std::int64_t before = sql().Number("SELECT pg_current_xact_id()");

  ASSERT_THAT(Query(server(), kOneRow), Succeeds());
  ASSERT_THAT(Query(server(), Keyed("k", kOneRow)), Succeeds());

  EXPECT_EQ(proxy().Count(Direction::kToServer, 'S'), 3);
  EXPECT_EQ(proxy().Count(Direction::kToServer, 'B', "DECLARE"), 0);
  EXPECT_EQ(sql().Number("SELECT pg_current_xact_id()"), before + 3);
}

TEST_F(StandbyTest, AStandbyNeverAnswersForAKeyAndThePoolReturnsToThePrimary) {
  sql().Exec("ALTER SYSTEM SET synchronous_commit = local");
  sql().Exec("SELECT pg_reload_conf()");
  pair().FreezeLink();
  StartWithLedger({{"POOL_MIN_SIZE", "2"}, {"POOL_MAX_SIZE", "2"}});
  ASSERT_THAT(Query(server(), Keyed("k", kOneRow)), Succeeds());

  cluster().Stop(StopMode::kImmediate);
  ASSERT_TRUE(Eventually([&] { return Query(server(), "SELECT count(*) FROM t").Text() == "0"; }));
  const Ending asked = AskAfter("k", kPatience);
  EXPECT_EQ(asked.failure.code(), kConnectionFailed) << asked;
  EXPECT_TRUE(asked.failure.retryable());
  const Answer repeat = Query(server(), Keyed("k", kOneRow));
  EXPECT_EQ(repeat.failure.code(), kConnectionFailed) << repeat;
  EXPECT_TRUE(repeat.failure.retryable());
  ASSERT_TRUE(Eventually([&] { return server().Stats().pool().idle_connections() == 2; }));
  cluster().Start();

  EXPECT_TRUE(Eventually([&] { return Query(server(), "SELECT count(*) FROM t").Text() == "1"; }));
  EXPECT_EQ(GetWrite(server(), "k").state(), v1::WRITE_STATE_COMMITTED);
}

}  // namespace
}  // namespace pgkeel::test
