// Buffered writes, their replay, and dead letters.
#include "tests/faults/spool_test.h"

#include <gmock/gmock.h>

#include <atomic>
#include <filesystem>
#include <list>
#include <string>
#include <thread>

#include "tests/support/standard_services.h"

namespace pgkeel::test {
namespace {

namespace fs = std::filesystem;
using testing::AllOf;
using testing::HasSubstr;
using testing::Not;

TEST_F(SpoolTest, AReplicaIsNotReadyWhileItsLoginHasOnlyBeenRefused) {
  const std::string role = cluster().CreateRole("right");
  Start(Settings({{"DATABASE_URL",
                   cluster().Url({.user = role, .database = database(), .port = proxy().port()})},
                  {"PGKEEL_PASSWORD_FILE", folder_.Write("password", "wrong")},
                  {"PGKEEL_CONNECT_TIMEOUT", "20s"}}));
  EXPECT_FALSE(IsServing(server(), ""));
  EXPECT_TRUE(IsServing(server(), "liveness"));
  ASSERT_TRUE(server().WaitForLog("login_refused"));
  EXPECT_THAT(server().Events("login_refused")[0].message, HasSubstr("authentication failed"));

  proxy().Refuse();  // an outage does not make the password right
  ASSERT_TRUE(Eventually(
      [&] { return server().Health().last_error().find("authentication") == std::string::npos; }));
  EXPECT_FALSE(IsServing(server(), ""));

  proxy().Accept();
  folder_.Write("password", "right");
  EXPECT_TRUE(Eventually([&] { return IsServing(server(), ""); }));

  sql().Exec("ALTER ROLE " + role + " PASSWORD 'rotated'");
  proxy().ResetAll();
  ASSERT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_UNHEALTHY));
  EXPECT_TRUE(IsServing(server(), ""));
}

TEST_F(SpoolTest, AReplicaThatStartsInAnOutageIsReadyUntilItsLoginIsRefused) {
  proxy().Refuse();
  Start(Settings({{"DATABASE_URL", cluster().Url({.database = "misspelt", .port = proxy().port()})},
                  {"PGKEEL_CONNECT_TIMEOUT", "20s"}}));
  EXPECT_TRUE(IsServing(server(), ""));
  Buffer(Insert(1));

  proxy().Accept();

  EXPECT_TRUE(Eventually([&] { return !IsServing(server(), ""); }));
}

TEST_F(SpoolTest, ABatchThatFailsBeforeItsKeyIsClaimedBlocksNothing) {
  ASSERT_THAT(Query(Start(Settings()), Keyed("first", "SELECT 1")), Succeeds());
  StartInOutage();
  for (const char* first : {"LOCK missing", "SET LOCAL transaction_read_only = on"}) {
    v1::BatchRequest request = BatchOfSql({first, "INSERT INTO t (n) VALUES (9)"});
    request.mutable_write()->set_idempotency_key(first);
    request.mutable_write()->set_buffer_if_unavailable(true);
    ASSERT_THAT(Batch(server(), request), Succeeds());
  }
  Buffer(Insert(1));

  EXPECT_EQ(StoredOnceDrained(), "1");
  EXPECT_EQ(Spool().dead_letters(), 2U);
}

TEST_F(SpoolTest, WritesMadeDuringAnOutageReplayInOrderWithTheirSettings) {
  EXPECT_EQ(Query(Start(Settings()), Insert(1)).response.info().write_state(),
            v1::WRITE_STATE_COMMITTED);
  StartInOutage();
  EXPECT_THAT(Query(server(), Keyed("not opted in", "SELECT 1")),
              FailsWith(kConnectionFailed, kNotExecuted));
  v1::QueryRequest tenant =
      Bufferable("key2", "INSERT INTO t (n) VALUES (current_setting('app.n')::int)");
  (*tenant.mutable_options()->mutable_settings())["app.n"] = "2";
  Buffer(tenant);
  v1::BatchRequest batch = BatchOf({Insert(3).statement(), Insert(4).statement()});
  *batch.mutable_write() = Insert(3).write();
  EXPECT_EQ(Batch(server(), batch).response.info().write_state(), v1::WRITE_STATE_BUFFERED);
  Buffer(Insert(5));
  Buffer(Insert(5));
  Buffer(Insert(1));  // committed before the outage
  EXPECT_THAT(Query(server(), Insert(5, "changed")), FailsWith(kInvalidRequest, kNotExecuted));
  EXPECT_EQ(GetWrite(server(), "key5").state(), v1::WRITE_STATE_BUFFERED);
  EXPECT_EQ(Spool().backlog(), 4U);
  EXPECT_EQ(server().Metric(R"(pgkeel_spool_entries{state="backlog"})"), 4);
  EXPECT_GT(server().Metric("pgkeel_spool_oldest_age_seconds"), 0);
  EXPECT_EQ(fs::status(Path("")).permissions(), fs::perms::owner_all);
  for (const auto& file : fs::directory_iterator(Path(""))) {
    EXPECT_EQ(file.status().permissions(), fs::perms::owner_read | fs::perms::owner_write) << file;
  }
  Kill();
  Start(Settings());

  EXPECT_EQ(StoredOnceDrained(), "1,2,3,4,5");

  EXPECT_EQ(GetWrite(server(), "key5").state(), v1::WRITE_STATE_COMMITTED);
  EXPECT_EQ(Spool().total_replayed(), 4U);
  EXPECT_EQ(Spool().bytes(), 0U);
  EXPECT_EQ(Query(server(), Insert(5)).result().command_tag(), "INSERT 0 1");
}

TEST_F(SpoolTest, AWriteWhoseFateIsUnknownIsBufferedInTimeAndAppliedOnce) {
  ASSERT_THAT(Query(Start(Settings()), Insert(1)), Succeeds());
  proxy().FreezeNew();
  proxy().Arm({.direction = Direction::kToClient,
               .type = 'C',
               .containing = "COMMIT",
               .fault = Fault::kFreezeBefore});

  const Answer answer = Query(server(), Insert(2), 3s);

  EXPECT_EQ(answer.response.info().write_state(), v1::WRITE_STATE_BUFFERED) << answer;
  proxy().Thaw();
  EXPECT_EQ(StoredOnceDrained(), "1,2");
  EXPECT_EQ(Spool().dead_letters(), 0U);
}

TEST_F(SpoolTest, TheCallersOwnErrorsAndTimeoutsAreNotBuffered) {
  Start(Settings());
  EXPECT_THAT(Query(server(), Bufferable("a", "SELECT 1/0")), FailsWith(kQueryError, kRolledBack));
  EXPECT_THAT(Query(server(), Bufferable("b", "SELECT pg_sleep(9)"), 3s),
              FailsWith(kTimeout, kRolledBack));
  EXPECT_EQ(Spool().total_buffered(), 0U);
}

TEST_F(SpoolTest, WithoutASpoolNothingIsAcknowledged) {
  StartInOutage({{"PGKEEL_SPOOL_DIR", ""}});
  const Answer answer = Query(server(), Insert(1));
  EXPECT_THAT(answer, FailsWith(kSpoolUnavailable, kNotExecuted));
  EXPECT_THAT(answer.failure.suggestion(), HasSubstr("PGKEEL_SPOOL_DIR"));
  EXPECT_FALSE(server().Stats().has_spool());
}

TEST_F(SpoolTest, NewWritesDoNotOvertakeABacklogWhileOtherCallsRun) {
  sql().Exec("SELECT pg_advisory_lock(1)");
  StartInOutage();
  Buffer(Bufferable("key1", "INSERT INTO t (n) SELECT 1 FROM pg_advisory_xact_lock(1)"));
  proxy().Accept();
  ASSERT_TRUE(Eventually([&] { return Running("advisory") == 1; }));

  Buffer(Insert(2));
  EXPECT_EQ(Query(server(), Keyed("other", "SELECT 7")).Text(), "7");

  sql().Exec("SELECT pg_advisory_unlock(1)");
  EXPECT_EQ(StoredOnceDrained(), "1,2");
}

TEST_F(SpoolTest, ABacklogDrainsWhileWritesKeepArriving) {
  StartInOutage();
  std::atomic<int> next = 0;
  std::atomic<bool> direct = false;
  {
    std::list<std::jthread> writers;
    const Stopwatch watch;
    for (int i = 0; i < 8; ++i) {
      writers.emplace_back([&] {
        while (!direct && watch.Elapsed() < 2min) {
          const Answer answer = Query(server(), Insert(++next));
          ASSERT_THAT(answer, Succeeds());
          if (answer.response.info().write_state() == v1::WRITE_STATE_COMMITTED) direct = true;
        }
      });
    }
    ASSERT_TRUE(Eventually([&] { return next > 500; }));
    proxy().Accept();
  }
  EXPECT_TRUE(direct);
  StoredOnceDrained();
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), next);
}

TEST_F(SpoolTest, ARejectedWriteBecomesADeadLetterThatCanBeRetriedOrDropped) {
  sql().Exec("INSERT INTO t (n) VALUES (2), (3)");
  StartInOutage();
  for (int n = 1; n <= 4; ++n) Buffer(Insert(n, "s3cret"));
  ASSERT_EQ(StoredOnceDrained(), "2,3,1,4");

  const v1::GetWriteResponse dead = GetWrite(server(), "key2");
  EXPECT_EQ(dead.state(), v1::WRITE_STATE_DEAD_LETTER);
  EXPECT_THAT(dead.failure(), IsFailure(kQueryError, kRolledBack));
  EXPECT_EQ(dead.failure().postgres().sqlstate(), "23505");
  EXPECT_THAT(server().Log(),
              AllOf(HasSubstr("23505"), Not(HasSubstr("s3cret")), Not(HasSubstr("(n)=(2)"))));
  Start(Settings());
  v1::ListDeadLettersRequest page;
  page.set_limit(1);
  const auto first = Admin(&v1::AdminService::Stub::ListDeadLetters, page);
  ASSERT_EQ(first.dead_letters_size(), 1);
  EXPECT_TRUE(first.more());
  EXPECT_EQ(first.dead_letters(0).idempotency_key(), "key2");
  EXPECT_EQ(first.dead_letters(0).request().statements(0).params(0), Int(2));
  page.set_after_id(first.dead_letters(0).id());
  EXPECT_FALSE(Admin(&v1::AdminService::Stub::ListDeadLetters, page).more());

  v1::DropDeadLettersRequest drop;
  Admin(&v1::AdminService::Stub::DropDeadLetters, drop, grpc::INVALID_ARGUMENT);
  drop.add_ids(first.dead_letters(0).id());
  drop.add_ids(999);
  Admin(&v1::AdminService::Stub::DropDeadLetters, drop, grpc::INVALID_ARGUMENT);
  EXPECT_EQ(Spool().dead_letters(), 2U);
  drop.mutable_ids()->RemoveLast();
  EXPECT_EQ(Admin(&v1::AdminService::Stub::DropDeadLetters, drop).dropped(), 1U);
  sql().Exec("DELETE FROM t WHERE n IN (2, 3)");
  v1::RetryDeadLettersRequest retry;
  retry.set_all(true);
  EXPECT_EQ(Admin(&v1::AdminService::Stub::RetryDeadLetters, retry).retried(), 1U);
  EXPECT_EQ(StoredOnceDrained(), "1,4,3");
  EXPECT_EQ(Spool().dead_letters(), 0U);
}

TEST_F(SpoolTest, AWriteThatNeverGetsThroughDoesNotBlockTheRestForEver) {
  StartInOutage();
  Buffer(Bufferable("poison", "DO $$BEGIN RAISE SQLSTATE '40001'; END$$"));
  Buffer(Insert(1));

  EXPECT_EQ(StoredOnceDrained(), "1");

  EXPECT_EQ(GetWrite(server(), "poison").failure().postgres().sqlstate(), "40001");
}

TEST_F(SpoolTest, AMissingRightToTheLedgerHoldsReplayUpInsteadOfKillingIt) {
  const std::string role = cluster().CreateRole();
  sql().Exec("REVOKE CREATE ON SCHEMA public FROM PUBLIC; GRANT ALL ON t, t_position_seq TO " +
             role);
  StartInOutage({{"DATABASE_URL",
                  cluster().Url({.user = role, .database = database(), .port = proxy().port()})}});
  Buffer(Insert(1));
  proxy().Accept();

  ASSERT_TRUE(
      Eventually([&] { return Spool().problem().find("pgkeel_ledger") != std::string::npos; }));

  sql().Exec("GRANT CREATE ON SCHEMA public TO " + role);
  EXPECT_EQ(StoredOnceDrained(), "1");
}

TEST_F(SpoolTest, AWriteOlderThanTheKeysIsADeadLetterUntilAnOperatorInsists) {
  StartInOutage({{"PGKEEL_KEY_RETENTION", "2s"}});
  Buffer(Insert(1));
  ASSERT_TRUE(Eventually([&] { return Spool().dead_letters() == 1; }));

  EXPECT_EQ(StoredOnceDrained(), "NULL");

  EXPECT_THAT(GetWrite(server(), "key1").failure(), IsFailure(kTimeout, kUnknown));
  v1::RetryDeadLettersRequest retry;
  retry.set_all(true);
  EXPECT_EQ(Admin(&v1::AdminService::Stub::RetryDeadLetters, retry).expired(), 1U);
  retry.set_even_if_expired(true);
  EXPECT_EQ(Admin(&v1::AdminService::Stub::RetryDeadLetters, retry).retried(), 1U);
  EXPECT_EQ(StoredOnceDrained(), "1");
}

TEST_F(SpoolTest, ASpoolIsNotReplayedIntoAnotherDatabaseUnlessAdopted) {
  StartInOutage();
  Buffer(Insert(1));
  // The same address and name, with another cluster behind them.
  Cluster other;
  other.Connect().Exec("CREATE DATABASE " + database());
  Sql outside = other.Connect(database());
  outside.Exec("CREATE TABLE t (n int, body text)");
  proxy().Retarget(other.port());
  proxy().Accept();

  ASSERT_TRUE(server().WaitForLog("spool_wrong_database"));
  EXPECT_EQ(Query(Start(Settings()), Insert(2)).response.info().write_state(),
            v1::WRITE_STATE_COMMITTED);
  EXPECT_TRUE(Spool().wrong_database());
  EXPECT_EQ(Spool().backlog(), 1U);
  EXPECT_EQ(outside.Number("SELECT count(*) FROM t"), 1);

  EXPECT_EQ(Admin(&v1::AdminService::Stub::AdoptSpool, v1::AdoptSpoolRequest()).backlog(), 1U);
  EXPECT_EQ(StoredOnceDrained(), "NULL");
  EXPECT_EQ(outside.Number("SELECT count(*) FROM t"), 2);
}

TEST_F(SpoolTest, ASpoolThatNeverSawItsDatabaseIsTiedToItsUrl) {
  proxy().Refuse();
  Start(Settings());
  Buffer(Insert(1));

  Start(Settings({{"DATABASE_URL", cluster().Url({.port = proxy().port()})}}));

  EXPECT_THAT(Query(server(), Insert(2)), FailsWith(kSpoolUnavailable, kNotExecuted));
  Start(Settings());
  EXPECT_EQ(StoredOnceDrained(), "1");
}

TEST_F(SpoolTest, AWriteThatExhaustsAResourceByItselfDoesNotBlockTheRest) {
  StartInOutage();
  v1::QueryRequest greedy = Bufferable("greedy", "SELECT count(*) FROM generate_series(1, 99999)");
  greedy.mutable_options()->mutable_settings()->insert(
      {{"temp_file_limit", "0"}, {"work_mem", "64kB"}});
  Buffer(greedy);
  Buffer(Insert(1));

  EXPECT_EQ(StoredOnceDrained(), "1");

  EXPECT_EQ(GetWrite(server(), "greedy").failure().postgres().sqlstate(), "53400");
}

TEST_F(SpoolTest, AWriteThatAloneMeetsWhatLooksLikeTheServersTroubleDoesNotBlockTheRest) {
  sql().Exec(R"(
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS
      $$BEGIN RAISE insufficient_resources; END$$;
    CREATE TRIGGER refuse BEFORE INSERT ON t FOR EACH ROW WHEN (NEW.n = 2)
      EXECUTE FUNCTION refuse())");
  StartInOutage();
  for (int n = 1; n <= 3; ++n) Buffer(Insert(n));

  EXPECT_EQ(StoredOnceDrained(), "1,3");

  EXPECT_EQ(GetWrite(server(), "key2").failure().postgres().sqlstate(), "53000");
}

TEST_F(SpoolTest, AWriteWhoseOwnSettingsLockItOutOfTheLedgerDoesNotBlockTheRest) {
  v1::QueryRequest outsider = Bufferable("outsider", "SELECT 1");
  (*outsider.mutable_options()->mutable_settings())["session_authorization"] =
      cluster().CreateRole();
  StartInOutage();
  Buffer(outsider);
  Buffer(Insert(1));

  EXPECT_EQ(StoredOnceDrained(), "1");

  EXPECT_EQ(GetWrite(server(), "outsider").failure().postgres().sqlstate(), "42501");
}

TEST_F(SpoolTest, AFullDiskInTheDatabaseOnlyDelaysReplayAndHealthSaysSo) {
  sql().Exec(R"(
    CREATE SEQUENCE tries;
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS
      $$BEGIN PERFORM nextval('tries'); RAISE disk_full; END$$;
    CREATE TRIGGER refuse BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION refuse())");
  StartInOutage();
  for (int n = 1; n <= 2; ++n) Buffer(Insert(n));
  EXPECT_EQ(server().Metric("pgkeel_spool_stuck"), 0);
  proxy().Accept();

  ASSERT_TRUE(Eventually([&] { return server().Metric("pgkeel_spool_stuck") == 1; }));
  const v1::HealthResponse health = server().Health();
  EXPECT_EQ(health.state(), v1::LIFECYCLE_STATE_DEGRADED);
  EXPECT_THAT(health.reason(), AllOf(HasSubstr("spool"), HasSubstr("53100")));
  // More tries than the strikes that make a dead letter.
  ASSERT_TRUE(Eventually([&] { return sql().Number("SELECT last_value FROM tries") > 10; }, 40s));

  sql().Exec("DROP TRIGGER refuse ON t");
  EXPECT_EQ(StoredOnceDrained(), "1,2");
  EXPECT_EQ(server().Health().state(), v1::LIFECYCLE_STATE_HEALTHY);
}

TEST_F(SpoolTest, AKeyThatTheDatabaseCannotHoldDoesNotBlockTheRest) {
  const std::string latin =
      cluster().CreateDatabase("TEMPLATE template0 ENCODING LATIN1 LOCALE 'C'");
  StartInOutage({{"DATABASE_URL", cluster().Url({.database = latin, .port = proxy().port()})}});
  Buffer(Bufferable("订单", "SELECT 1"));
  Buffer(Bufferable("order", "SELECT 1"));

  StoredOnceDrained();

  EXPECT_EQ(GetWrite(server(), "订单").failure().postgres().sqlstate(), "22P05");
  EXPECT_EQ(GetWrite(server(), "order").state(), v1::WRITE_STATE_COMMITTED);
}

TEST_F(SpoolTest, ARefusalOfTheSpoolDoesNotHideThatTheWriteMayHaveCommitted) {
  StartInOutage();
  Buffer(Bufferable("key1", "SELECT 1/0"));
  StoredOnceDrained();
  ASSERT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_HEALTHY));
  proxy().FreezeNew();
  proxy().Arm({.direction = Direction::kToClient,
               .type = 'C',
               .containing = "COMMIT",
               .fault = Fault::kFreezeBefore});

  EXPECT_THAT(Query(server(), Insert(1), 3s), FailsWith(kInvalidRequest, kUnknown));

  EXPECT_EQ(Stored(), "1");
  proxy().Thaw();
}

}  // namespace
}  // namespace pgkeel::test
