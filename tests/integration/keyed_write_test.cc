// Idempotency keys and the ledger.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <list>
#include <string>

#include "tests/support/keyed_calls.h"
#include "tests/support/paths.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

constexpr const char* kInsert = "INSERT INTO t (body) VALUES ($1) RETURNING id, clock_timestamp()";

class KeyedWriteTest : public ServerTest {
 protected:
  void SetUp() override { CreateTable("t", "id serial, body text"); }

  std::int64_t Rows() { return sql().Number("SELECT count(*) FROM t"); }
  bool HasLedger() { return sql().Scalar("SELECT to_regclass('pgkeel_ledger')") != "NULL"; }
  static std::string Bytes(const Answer& answer) { return answer.result().SerializeAsString(); }
};

TEST_F(KeyedWriteTest, TheSameKeyReturnsTheFirstAnswer) {
  ASSERT_THAT(Query(Start(), "SELECT 1"), Succeeds());
  EXPECT_EQ(GetWrite(server(), "k").state(), v1::WRITE_STATE_NOT_FOUND);
  EXPECT_FALSE(HasLedger());
  v1::QueryRequest request = Keyed("k'; é", kInsert, {Text("a")});

  const Answer first = Query(server(), request);
  Set(request.mutable_options()->mutable_timeout(), 9s);
  const Answer second = Query(Start(), request);

  ASSERT_THAT(first, Succeeds());
  EXPECT_EQ(first.response.info().write_state(), v1::WRITE_STATE_COMMITTED);
  EXPECT_FALSE(first.response.info().duplicate());
  EXPECT_TRUE(second.response.info().duplicate());
  EXPECT_EQ(second.response.info().write_state(), v1::WRITE_STATE_COMMITTED);
  EXPECT_EQ(Bytes(second), Bytes(first));
  EXPECT_EQ(Rows(), 1);
  EXPECT_EQ(GetWrite(server(), "k'; é").state(), v1::WRITE_STATE_COMMITTED);
  EXPECT_EQ(GetWrite(server(), "other").state(), v1::WRITE_STATE_NOT_FOUND);
}

TEST_F(KeyedWriteTest, TheSameKeyWithAnotherRequestIsRefused) {
  ASSERT_THAT(Query(Start(), Keyed("k", kInsert, {Text("a")})), Succeeds());
  v1::QueryRequest other_tenant = Keyed("k", kInsert, {Text("a")});
  (*other_tenant.mutable_options()->mutable_settings())["app.tenant"] = "2";

  for (const v1::QueryRequest& request :
       {Keyed("k", kInsert, {Text("b")}), Keyed("k", "SELECT 1"), other_tenant}) {
    EXPECT_THAT(Query(server(), request), FailsWith(kInvalidRequest, kNotExecuted));
  }
  EXPECT_EQ(Rows(), 1);
}

TEST_F(KeyedWriteTest, ARepeatIsADuplicateWhileTheDatabaseIsReadOnly) {
  const v1::QueryRequest write = Keyed("k", kInsert, {Text("a")});
  const Answer first = Query(Start(), write);
  ASSERT_THAT(first, Succeeds());
  sql().Exec("ALTER DATABASE " + database() + " SET default_transaction_read_only = on");
  TerminateBackends();
  ASSERT_TRUE(
      Eventually([&] { return Query(server(), "SHOW transaction_read_only").Text() == "on"; }));

  const Answer repeat = Query(server(), write);

  EXPECT_TRUE(repeat.response.info().duplicate()) << repeat;
  EXPECT_EQ(Bytes(repeat), Bytes(first));
  EXPECT_THAT(Query(server(), Keyed("k", kInsert, {Text("b")})),
              FailsWith(kInvalidRequest, kNotExecuted));
  const Answer fresh = Query(server(), Keyed("new", kInsert, {Text("c")}));
  EXPECT_EQ(fresh.failure.postgres().sqlstate(), "25006") << fresh;
  EXPECT_EQ(fresh.failure.outcome(), kNotExecuted);
  EXPECT_THAT(fresh.failure.suggestion(), testing::Not(HasSubstr("ledger")));
  EXPECT_EQ(Rows(), 1);
}

TEST_F(KeyedWriteTest, AFailedWriteLeavesItsKeyFree) {
  const v1::QueryRequest request = Keyed("k", "INSERT INTO later VALUES (1)");
  const Answer missing = Query(Start(), request);
  EXPECT_THAT(missing, FailsWith(kQueryError, kRolledBack));
  EXPECT_THAT(missing.failure.message(), HasSubstr("later"));
  sql().Exec("CREATE TABLE later (n int PRIMARY KEY)");
  EXPECT_FALSE(Query(server(), request).response.info().duplicate());

  const Answer clash = Query(server(), Keyed("k2", "INSERT INTO later VALUES (1)"));
  EXPECT_EQ(clash.status.error_code(), grpc::ALREADY_EXISTS);
  EXPECT_THAT(
      Query(server(),
            Keyed("k3", "INSERT INTO t (body) VALUES (repeat('x', 5000000)) RETURNING body")),
      FailsWith(kResultTooLarge, kRolledBack));
  EXPECT_EQ(Rows(), 0);
}

TEST_F(KeyedWriteTest, ALargeResponseWithNewTypesIsRememberedWhole) {
  sql().Exec("CREATE TYPE mood AS ENUM ('a')");
  const v1::QueryRequest request = Keyed("k", "SELECT ARRAY['a'::mood], repeat('x', 4193000)");
  const Answer first = Query(Start(), request);
  EXPECT_EQ(first.Cell(), Array({Text("a")}));
  EXPECT_TRUE(Bytes(Query(server(), request)) == Bytes(first));
}

TEST_F(KeyedWriteTest, AnAtomicBatchIsKeyedAsAWhole) {
  v1::BatchRequest request =
      BatchOf({Statement(kInsert, {Text("a")}), Statement(kInsert, {Text("b")})});
  request.mutable_write()->set_idempotency_key("k");
  const BatchAnswer first = Batch(Start(), request);
  const BatchAnswer second = Batch(server(), request);

  EXPECT_EQ(first.Text(1), "2");
  EXPECT_EQ(second.Text(1), "2");
  EXPECT_TRUE(second.response.info().duplicate());
  EXPECT_EQ(Rows(), 2);

  request.mutable_write()->set_idempotency_key("k2");
  request.add_statements()->set_sql("SELECT 1/0");
  EXPECT_EQ(Batch(server(), request).failure.statement_index(), 2U);
  request.set_independent(true);
  EXPECT_THAT(Batch(server(), request), FailsWith(kInvalidRequest, kNotExecuted));
}

// A proxy on loopback answers TCP's probes, so this asks what the backend's socket is set to.
TEST_F(KeyedWriteTest, WhileItHoldsItsKeyTheBackendWatchesForADeadConnection) {
  const std::string watch =
      "SELECT concat_ws(' ', current_setting('tcp_user_timeout')::int BETWEEN 1000 AND 600000, "
      "current_setting('tcp_keepalives_idle'), current_setting('tcp_keepalives_interval'))";
  Start(FixedPool(1));
  v1::BatchRequest locking = BatchOf({Statement("LOCK TABLE t"), Statement(watch)});
  locking.mutable_write()->set_idempotency_key("before its snapshot");

  EXPECT_EQ(Query(server(), Keyed("k", watch)).Text(), "t 5 5");
  EXPECT_EQ(Batch(server(), locking).Text(1), "t 5 5");
  EXPECT_EQ(Query(server(), watch).Text(), sql().Scalar(watch));
}

TEST_F(KeyedWriteTest, WhatCannotBeKeyedIsToldSo) {
  sql().Exec("CREATE PROCEDURE commits() LANGUAGE plpgsql AS $$BEGIN COMMIT; END$$");
  Start();
  v1::QueryRequest read_only = Keyed("k", "SELECT 1");
  read_only.mutable_options()->set_read_only(true);
  for (const v1::QueryRequest& request :
       {Keyed("k", "VACUUM t"), Keyed(std::string(257, 'k'), "SELECT 1"),
        Keyed(std::string("a\0b", 3), "SELECT 1"), Bufferable("", "SELECT 1"), read_only}) {
    const Answer answer = Query(server(), request);
    EXPECT_THAT(answer, FailsWith(kInvalidRequest, kNotExecuted));
    EXPECT_THAT(answer.failure.message(), HasSubstr("key"));
  }
  const Answer procedure = Query(server(), Keyed("k", "CALL commits()"));
  EXPECT_THAT(procedure, FailsWith(kQueryError, kRolledBack));
  EXPECT_THAT(procedure.failure.suggestion(), HasSubstr("key"));
}

TEST_F(KeyedWriteTest, TwoServersAtTheSameMomentApplyItOnce) {
  Start();
  const Server other({{"DATABASE_URL", cluster().Url(ServerLogin())}});
  // The first round also races to create the ledger.
  for (int round = 1; round <= 10; ++round) {
    const v1::QueryRequest request = Keyed(
        std::to_string(round), "INSERT INTO t (body) SELECT 'x' FROM pg_sleep(0.02) RETURNING id");
    std::list<BackgroundQuery> calls;
    for (int i = 0; i < 6; ++i) calls.emplace_back(i % 2 == 0 ? server() : other, request);
    int originals = 0;
    for (const BackgroundQuery& call : calls) {
      ASSERT_EQ(call.Await().Text(), std::to_string(round));
      originals += call.Await().response.info().duplicate() ? 0 : 1;
    }
    EXPECT_EQ(originals, 1);
  }
  EXPECT_EQ(Rows(), 10);
}

TEST_F(KeyedWriteTest, UnrelatedSerializableWritesDoNotConflictOverTheLedger) {
  ASSERT_THAT(Query(Start(), Keyed("first", "SELECT 1")), Succeeds());
  std::list<BackgroundQuery> calls;
  for (int i = 0; i < 40; ++i) {
    v1::QueryRequest request =
        Keyed(std::to_string(i), "INSERT INTO t (body) SELECT 'x' FROM pg_sleep(0.01)");
    request.mutable_options()->set_isolation(v1::ISOLATION_SERIALIZABLE);
    calls.emplace_back(server(), request);
  }
  for (const BackgroundQuery& call : calls) EXPECT_THAT(call.Await(), Succeeds());
}

TEST_F(KeyedWriteTest, ACallsRoleAndSearchPathHoldButDoNotReachTheLedger) {
  const std::string role = cluster().CreateRole();
  sql().Exec("GRANT " + role + " TO " + ServerLogin().user);
  sql().Exec(R"(CREATE TABLE seen (who text);
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
      $$BEGIN INSERT INTO public.seen VALUES (current_user || current_setting('synchronous_commit')); RETURN NULL; END$$;
    CREATE CONSTRAINT TRIGGER late AFTER INSERT ON t INITIALLY DEFERRED
      FOR EACH ROW EXECUTE FUNCTION note(); GRANT ALL ON t, t_id_seq, seen TO )" +
             role);
  v1::QueryRequest request = Keyed("k", "INSERT INTO public.t DEFAULT VALUES");
  request.mutable_options()->mutable_settings()->insert(
      {{"role", role}, {"search_path", ""}, {"synchronous_commit", "off"}});

  ASSERT_THAT(Query(Start(), request), Succeeds());

  EXPECT_EQ(sql().Scalar("SELECT who FROM seen"), role + "on");
  EXPECT_TRUE(Query(server(), request).response.info().duplicate());
}

TEST_F(KeyedWriteTest, ARoleThatCannotCreateTheLedgerCanUseThePublishedSql) {
  const std::string role = cluster().CreateRole();
  sql().Exec("REVOKE CREATE ON SCHEMA public FROM PUBLIC");
  Start({{"DATABASE_URL", cluster().Url({.user = role, .database = database()})}});
  const Answer refused = Query(server(), Keyed("k", "SELECT 1"));
  EXPECT_THAT(refused, FailsWith(v1::FAILURE_CODE_PERMISSION_DENIED, kNotExecuted));
  EXPECT_THAT(refused.failure.suggestion(), HasSubstr("pgkeel_ledger"));

  const std::string page = ReadFile(SourceFile("docs/writes.md"));
  const std::size_t start = page.find("CREATE TABLE public.pgkeel_ledger");
  std::string published = page.substr(start, page.find("```", start) - start);
  sql().Exec(published.replace(published.find("app_role"), 8, role));

  EXPECT_THAT(Query(server(), Keyed("k", "SELECT 1")), Succeeds());
  EXPECT_TRUE(Query(server(), Keyed("k", "SELECT 1")).response.info().duplicate());
}

// The hash and the response are what format 1 stores: every later version must read this row.
TEST_F(KeyedWriteTest, AnEntryOfFormatOneIsHonouredAndANewerOneIsNotGuessedAt) {
  ASSERT_THAT(Query(Start(), Keyed("first", "SELECT 1")), Succeeds());
  v1::QueryRequest request =
      Keyed("old", "SELECT $1", {Array({Int(-1), Null(), Text("a"), Double(0.5), Bool(true)})});
  request.mutable_options()->set_isolation(v1::ISOLATION_SERIALIZABLE);
  (*request.mutable_options()->mutable_settings())["App.X"] = "y";
  sql().Exec(R"(CREATE FUNCTION n(bigint) RETURNS bytea RETURN int8send($1);
    CREATE FUNCTION s(text) RETURNS bytea RETURN n(length($1)) || convert_to($1, 'UTF8');
    INSERT INTO pgkeel_ledger (caller, key, format, request_hash, response) VALUES ('', 'old', 1,
      sha256(n(1) || s('SELECT $1') || n(0) || n(1) || n(7) || n(0) || n(5) || n(3) || n(-1) || n(1)
        || n(5) || s('a') || n(4) || float8send(0.5) || n(2) || n(1)
        || s('serializable') || n(1) || s('app.x') || s('y')),
      '\x0a070a051a034f4c44'))");

  EXPECT_EQ(Query(server(), request).result().command_tag(), "OLD");

  sql().Exec("UPDATE pgkeel_ledger SET format = 2");
  EXPECT_THAT(Query(server(), request).failure.message(), HasSubstr("format 2"));
}

TEST_F(KeyedWriteTest, ExpiredKeysArePruned) {
  sql().Exec("CREATE SCHEMA \"my \"\"keys\"");
  const std::string ledger = "\"my \"\"keys\".pgkeel_ledger";
  Start({{"PGKEEL_KEY_RETENTION", "3s"}, {"PGKEEL_LEDGER_SCHEMA", "my \"keys"}});
  ASSERT_THAT(Query(server(), Keyed("k", "SELECT 1")), Succeeds());
  sql().Exec("UPDATE " + ledger + " SET created_at = now() + '1 hour'; INSERT INTO " + ledger +
             " SELECT '', g, 1, '', '', now() - interval '4 s' FROM generate_series(1, 12000) g");

  EXPECT_TRUE(Eventually([&] { return sql().Number("SELECT count(*) FROM " + ledger) == 1; }));

  EXPECT_EQ(GetWrite(server(), "k").state(), v1::WRITE_STATE_COMMITTED);
}

TEST_F(KeyedWriteTest, WithASpoolKeysAreKeptForAsLongAsARepeatMayWaitThere) {
  const TempDir spool;
  Start({{"PGKEEL_KEY_RETENTION", "20s"}, {"PGKEEL_SPOOL_DIR", spool.path()}});
  ASSERT_THAT(Query(server(), Keyed("k", "SELECT 1")), Succeeds());
  sql().Exec(
      "INSERT INTO pgkeel_ledger SELECT '', age, 1, '', '', now() - age::interval "
      "FROM unnest('{23 s, 43 s}'::text[]) age");

  ASSERT_TRUE(
      Eventually([&] { return GetWrite(server(), "43 s").state() == v1::WRITE_STATE_NOT_FOUND; }));

  EXPECT_EQ(GetWrite(server(), "23 s").state(), v1::WRITE_STATE_COMMITTED);
}

TEST_F(KeyedWriteTest, ACutAtAnyPointLeavesOneRowAndOneAnswer) {
  ASSERT_THAT(Query(StartThroughProxy({{"PGKEEL_BREAKER_FAILURE_THRESHOLD", "100"}}),
                    Keyed("first", "SELECT 1")),
              Succeeds());
  const std::vector<FaultRule> cuts = {
      {.type = 'B', .containing = "marker"},  // before the statement
      {.direction = Direction::kToClient, .type = 'D', .containing = "marker"},  // after it
      {.type = 'B', .containing = "COMMIT"},                              // before the commit
      {.type = 'B', .containing = "COMMIT", .fault = Fault::kLoseReply},  // during it
      {.direction = Direction::kToClient,
       .type = 'C',
       .containing = "COMMIT",
       .fault = Fault::kCutAfter}};
  int done = 0;
  for (const FaultRule& cut : cuts) {
    const std::string key = std::to_string(++done);
    const v1::QueryRequest request =
        Keyed(key, "INSERT INTO t (body) VALUES ($1) RETURNING id, body", {Text("marker" + key)});
    proxy().Arm(cut);

    const Answer answer = Query(server(), request);

    ASSERT_THAT(answer, Succeeds());
    EXPECT_EQ(proxy().Counters().faults, done);
    EXPECT_EQ(
        sql().Scalar("SELECT string_agg(id::text, ',') FROM t WHERE body = $1", {"marker" + key}),
        answer.Text());
    EXPECT_EQ(Bytes(Query(server(), request)), Bytes(answer));
  }
}

TEST_F(KeyedWriteTest, InDoubtItKeepsAskingAndNeverClaimsThatNothingHappened) {
  ASSERT_THAT(Query(StartThroughProxy({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}}),
                    Keyed("first", "SELECT 1")),
              Succeeds());
  const auto lose_the_commit_and_the_database = [&] {
    proxy().Refuse();
    proxy().Arm({.type = 'B', .containing = "COMMIT", .fault = Fault::kLoseReply});
  };
  lose_the_commit_and_the_database();
  const Answer unknown = Query(server(), Keyed("a", kInsert, {Text("a")}), 2s);
  EXPECT_EQ(unknown.failure.outcome(), kUnknown) << unknown;
  EXPECT_EQ(unknown.status.error_code(), grpc::UNKNOWN);
  EXPECT_TRUE(unknown.failure.retryable());
  proxy().Accept();
  ASSERT_TRUE(Eventually([&] { return Query(server(), "SELECT 1").ok(); }));
  ASSERT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_HEALTHY));

  Start({{"DATABASE_URL", ProxyUrl()}, {"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});
  lose_the_commit_and_the_database();
  const BackgroundQuery patient(server(), Keyed("b", kInsert, {Text("b")}));
  ASSERT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_UNHEALTHY));
  proxy().Accept();

  EXPECT_TRUE(patient.Await().response.info().duplicate()) << patient.Await();
  EXPECT_EQ(Rows(), 2);
}

}  // namespace
}  // namespace pgkeel::test
