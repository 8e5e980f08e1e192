// Replay of writes in runs, which must change nothing but its speed.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <map>
#include <string>
#include <vector>

#include "tests/faults/replay_fixture.h"
#include "tests/support/replicated_pair.h"
#include "tests/support/stream_options.h"

namespace pgkeel::test {
namespace {

class ReplayTest : public ReplayFixture {
 protected:
  // Replays 40 writes as far as the 20th, which waits for Unpark().
  void ParkInARun() {
    sql().Exec(R"(
      CREATE FUNCTION park() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
        PERFORM pg_advisory_xact_lock(1);
        RETURN NEW;
      END$$;
      CREATE TRIGGER park BEFORE INSERT ON t FOR EACH ROW WHEN (NEW.n = 20) EXECUTE FUNCTION park();
      SELECT pg_advisory_lock(1))");
    StartWithoutDatabase();
    BufferInserts(1, 40);
    proxy().Accept();
    ASSERT_TRUE(Eventually([&] {
      return sql().Number(
                 "SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database"
                 " WHERE locktype = 'advisory' AND NOT granted AND datname = current_database()") ==
             1;
    }));
  }
  void Unpark() { sql().Exec("SELECT pg_advisory_unlock(1)"); }
};

// For tests that crash the database.
class ReplayCrashTest : public ReplayTest {
 protected:
  void SetUp() override {
    UseOwnCluster({{"wal_writer_delay", "10s"}});
    CreateTheTable();
  }

  // Replays the first write alone, and a run of the next as far as the commit that would confirm
  // them. With the WAL writer stopped, nothing else takes them to the disk.
  void ReplayWithoutConfirming() {
    wal_writer_ = static_cast<pid_t>(
        sql().Number("SELECT pid FROM pg_stat_activity WHERE backend_type = 'walwriter'"));
    ASSERT_GT(wal_writer_, 1);
    ASSERT_EQ(kill(wal_writer_, SIGSTOP), 0);
    proxy().Arm({.type = 'P', .containing = "FOR KEY SHARE", .fault = Fault::kFreezeBefore});
    proxy().Accept();
    EXPECT_TRUE(Eventually([&] { return proxy().Counters().faults == 1; }));
    EXPECT_GE(sql().Number("SELECT count(*) FROM t"), 2);
  }

  void Crash() {
    proxy().Refuse();
    ASSERT_GT(wal_writer_, 1);
    ASSERT_EQ(kill(wal_writer_, SIGKILL), 0);
    cluster().Restart(StopMode::kImmediate);
    proxy().ResetAll();
    proxy().Thaw();
  }

 private:
  pid_t wal_writer_ = 0;
};

TEST_F(ReplayTest, EachWriteHasATimeOfItsOwn) {
  sql().Exec(
      "CREATE TABLE ticks (at timestamptz PRIMARY KEY DEFAULT now(), n int);"
      "CREATE TABLE latest AS SELECT '-infinity'::timestamptz AS at, 0 AS n");
  StartWithoutDatabase();
  for (int n = 1; n <= 100; ++n) {
    Buffer(Bufferable("tick" + std::to_string(n),
                      "INSERT INTO ticks (n) VALUES ($1) ON CONFLICT DO NOTHING", {Int(n)}));
    Buffer(Bufferable("latest" + std::to_string(n),
                      "UPDATE latest SET at = now(), n = $1 WHERE at < now()", {Int(n)}));
  }

  StoredOnceDrained();

  EXPECT_EQ(sql().Number("SELECT count(*) FROM ticks"), 100);
  EXPECT_EQ(sql().Number("SELECT n FROM latest"), 100);
}

// Its triggers note all that a write could learn of an earlier one, and leave all that they can.
constexpr const char* kNosySchema = R"(
  SET client_min_messages = warning;
  DROP SCHEMA IF EXISTS nosy CASCADE;
  CREATE SCHEMA nosy;
  CREATE TABLE nosy.parents (id int PRIMARY KEY);
  CREATE TABLE nosy.items (id serial, n int UNIQUE, at timestamptz UNIQUE DEFAULT now(),
    parent int REFERENCES nosy.parents DEFERRABLE INITIALLY DEFERRED);
  CREATE TABLE nosy.seen (id serial, what text);
  CREATE FUNCTION nosy.look() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
    INSERT INTO nosy.seen (what) SELECT concat_ws(' ', TG_NAME, NEW.n, current_user,
      nullif(current_setting('app.tenant', true), ''), nullif(current_setting('app.left', true), ''),
      current_setting('synchronous_commit'), current_setting('transaction_isolation'),
      current_setting('application_name'), current_setting('TimeZone'),
      to_regclass('pg_temp.scratch') IS NULL, (SELECT count(*) FROM nosy.items WHERE at = now()),
      (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()));
    PERFORM set_config('app.left', NEW.n::text, NEW.n % 2 = 0);
    IF NEW.n % 7 = 0 THEN
      PERFORM pg_advisory_lock(NEW.n);
      CREATE TEMP TABLE IF NOT EXISTS scratch ();
      RAISE NOTICE '% of %', TG_NAME, NEW.n;
    END IF;
    RETURN CASE WHEN NEW.n % 11 <> 0 THEN NEW END;
  END$$;
  CREATE TRIGGER early BEFORE INSERT ON nosy.items FOR EACH ROW EXECUTE FUNCTION nosy.look();
  CREATE CONSTRAINT TRIGGER late AFTER INSERT ON nosy.items DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION nosy.look())";

v1::BatchRequest NosyWrite(int i, const std::string& key) {
  const std::string insert = "INSERT INTO nosy.items (n) VALUES ($1)";
  const v1::Statement item = Statement(insert, {Int(i)});
  const std::vector<std::vector<v1::Statement>> kinds = {
      {item},
      {Statement(insert + " ON CONFLICT DO NOTHING", {Int(i - i % 2)})},
      {item},
      {Statement(insert + " RETURNING id", {Int(i)})},
      {Statement(insert, {Int(i - 1)})},
      {Statement("SET LOCAL synchronous_commit = off"), item},
      {item},
      {Statement("INSERT INTO nosy.items (n, parent) VALUES ($1, $1)", {Int(i)})},
      {Statement("INSERT INTO nosy.parents VALUES ($1)", {Int(i - 1)})},
      {Statement("SELECT lastval()")},
      {Statement("SAVEPOINT s"), item, Statement("ROLLBACK TO s"), item},
      {Statement("UPDATE nosy.items SET at = now() WHERE n = $1 AND at < now()", {Int(i - 1)})},
      {Statement("ALTER TABLE nosy.parents ADD IF NOT EXISTS extra int")},
  };
  v1::BatchRequest request = BatchOf(kinds[i % kinds.size()]);
  auto& settings = *request.mutable_options()->mutable_settings();
  if (i % 3 == 0) settings["app.tenant"] = std::to_string(i);
  if (i % 8 == 0) settings["TimeZone"] = "Asia/Tokyo";
  if (i % 9 == 0) settings["synchronous_commit"] = "local";
  if (i % 5 == 0) request.mutable_options()->set_isolation(v1::ISOLATION_SERIALIZABLE);
  *request.mutable_write() = Bufferable(key + std::to_string(i), "").write();
  return request;
}

TEST_F(ReplayTest, ItLeavesTheSameRowsAndAnswersAsTheSameWritesSentOneByOne) {
  constexpr int kWrites = 80;
  const Variables tokens = {
      {"PGKEEL_TOKENS_FILE", folder_.Write("tokens", "ann:token-of-ann\nben:token-of-ben\n")}};
  const auto token = [](int i) { return i % 4 == 0 ? "token-of-ben" : "token-of-ann"; };
  const auto send = [&](int i, const std::string& key, v1::BatchResponse& response) {
    grpc::ClientContext context;
    StreamOptions{.token = token(i)}.Apply(server(), context);
    return Ending(server().database().Batch(&context, NosyWrite(i, key), &response));
  };
  const auto ask = [&](int i, const std::string& key) {
    grpc::ClientContext context;
    StreamOptions{.token = token(i)}.Apply(server(), context);
    v1::GetWriteRequest request;
    request.set_idempotency_key(key + std::to_string(i));
    v1::GetWriteResponse response;
    server().database().GetWrite(&context, request, &response);
    return response;
  };
  const auto brief = [](const v1::Failure& failure) {
    return failure.postgres().sqlstate() + " at " + std::to_string(failure.statement_index()) +
           ", " + v1::Outcome_Name(failure.outcome());
  };
  const auto contents = [&](const std::string& key) {
    return std::vector{
        sql().Rows("SELECT id, n, parent, rank() OVER (ORDER BY at) FROM nosy.items ORDER BY id"),
        sql().Rows("SELECT * FROM nosy.seen ORDER BY id"),
        sql().Rows("SELECT caller, substr(key, 5), response FROM pgkeel_ledger WHERE key LIKE '" +
                   key + "%' ORDER BY 2")};
  };
  sql().Exec(kNosySchema);
  Start(Settings(tokens));
  std::map<int, std::string> refused;
  v1::BatchResponse response;
  for (int i = 1; i <= kWrites; ++i) {
    const Ending ending = send(i, "live", response);
    if (!ending.ok()) refused[i] = brief(ending.failure);
  }
  const auto one_by_one = contents("live");
  ASSERT_GT(refused.size(), 10U);
  ASSERT_GT(one_by_one[1].size(), 60U);
  sql().Exec(kNosySchema);
  proxy().Refuse();
  Start(Settings(tokens), {.until = Until::kListening});
  for (int i = 1; i <= kWrites; ++i) {
    ASSERT_TRUE(send(i, "late", response).ok());
    ASSERT_EQ(response.info().write_state(), v1::WRITE_STATE_BUFFERED);
  }

  proxy().Accept();
  ASSERT_TRUE(
      Eventually([&] { return ask(kWrites, "late").state() == v1::WRITE_STATE_COMMITTED; }));

  const auto replayed = contents("late");
  for (std::size_t i = 0; i < replayed.size(); ++i)
    EXPECT_THAT(replayed[i], testing::ContainerEq(one_by_one[i]));
  for (const auto& [i, why] : refused) EXPECT_EQ(brief(ask(i, "late").failure()), why) << i;
}

TEST_F(ReplayTest, WritesCommitInOrderAndEachKeepsItsOwnResponse) {
  StartWithoutDatabase();
  const auto write = [](int n) {
    return Bufferable(std::to_string(n),
                      "INSERT INTO t (n) VALUES ($1) RETURNING (SELECT count(*) FROM t)", {Int(n)});
  };
  for (int n = 1; n <= 20; ++n) Buffer(write(n));
  BufferBatch("batch", {Insert(21).statement(), Insert(22).statement()});
  for (int n = 23; n <= 60; ++n) Buffer(write(n));

  EXPECT_EQ(StoredOnceDrained(), Numbers(60));

  EXPECT_EQ(Transactions(), 59);
  EXPECT_EQ(Spool().total_replayed(), 59U);
  for (const int n : {1, 2, 20, 23, 24, 60})
    EXPECT_EQ(Query(server(), write(n)).Text(), std::to_string(n - 1));
  EXPECT_EQ(Stored(), Numbers(60));
}

TEST_F(ReplayTest, ABadWriteInTheMiddleIsTheOnlyDeadLetter) {
  StartWithoutDatabase();
  BufferInserts(1, 19);
  Buffer(Insert(20, "bad"));
  BufferInserts(21, 40);

  EXPECT_EQ(StoredOnceDrained(), Numbers(40, /*except=*/20));

  EXPECT_THAT(DeadLetters(), testing::ElementsAre("key20 23514"));
}

TEST_F(ReplayTest, ADeferredForeignKeyIsMendedByItsOwnWriteButNotByALaterOne) {
  sql().Exec(
      "CREATE TABLE parents (id int PRIMARY KEY);"
      "CREATE TABLE children (parent int REFERENCES parents DEFERRABLE INITIALLY DEFERRED)");
  StartWithoutDatabase();
  BufferInserts(1, 9);
  Buffer(Bufferable("orphan", "INSERT INTO children VALUES (1)"));
  Buffer(Bufferable("too late", "INSERT INTO parents VALUES (1)"));
  BufferInserts(10, 40);
  BufferBatch("both", {Statement("INSERT INTO children VALUES (2)"),
                       Statement("INSERT INTO parents VALUES (2)")});
  BufferInserts(41, 45);

  EXPECT_EQ(StoredOnceDrained(), Numbers(45));

  EXPECT_THAT(DeadLetters(), testing::ElementsAre("orphan 23503"));
  EXPECT_EQ(sql().Scalar("SELECT array_agg(parent) FROM children"), "{2}");
  EXPECT_EQ(sql().Number("SELECT count(*) FROM parents"), 2);
}

TEST_F(ReplayTest, ADeferredTriggerSeesAllOfItsOwnWriteAndNoLaterOne) {
  sql().Exec(R"(
    CREATE TABLE seen (n int, latest int);
    CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
      INSERT INTO seen SELECT NEW.n, max(n) FROM t;
      RETURN NULL;
    END$$;
    CREATE CONSTRAINT TRIGGER look AFTER INSERT ON t DEFERRABLE INITIALLY DEFERRED
      FOR EACH ROW EXECUTE FUNCTION look())");
  StartWithoutDatabase();
  for (int n = 1; n < 30; n += 2)
    BufferBatch(std::to_string(n), {Insert(n).statement(), Insert(n + 1).statement()});

  EXPECT_EQ(StoredOnceDrained(), Numbers(30));

  EXPECT_EQ(
      sql().Scalar("SELECT string_agg(n::text, ',' ORDER BY n) FROM seen WHERE latest = n + n % 2"),
      Numbers(30));
  EXPECT_EQ(Transactions(), 15);
}

TEST_F(ReplayTest, AStatementThatATriggerPreparesReachesNoWriteWithOtherSettings) {
  sql().Exec(R"(
    CREATE FUNCTION leave() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
      NEW.body := (SELECT count(*) FROM pg_prepared_statements WHERE from_sql);
      IF NEW.n % 5 = 0 THEN EXECUTE format('PREPARE left_%s AS SELECT 1', NEW.n); END IF;
      RETURN NEW;
    END$$;
    CREATE TRIGGER leave BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION leave())");
  StartWithoutDatabase();
  for (int n = 1; n <= 20; ++n) {
    v1::QueryRequest request = Insert(n);
    (*request.mutable_options()->mutable_settings())["app.tenant"] = std::to_string(n);
    Buffer(request);
  }

  EXPECT_EQ(StoredOnceDrained(), Numbers(20));

  EXPECT_EQ(sql().Scalar("SELECT max(body) FROM t"), "0");
}

TEST_F(ReplayTest, AWriteThatAnOperatorCancelsIsNotRunAgain) {
  ParkInARun();

  sql().Exec(
      "SELECT pg_cancel_backend(pid) FROM pg_stat_activity"
      " WHERE wait_event = 'advisory' AND datname = current_database()");

  EXPECT_EQ(StoredOnceDrained(), Numbers(40, /*except=*/20));
  EXPECT_THAT(DeadLetters(), testing::ElementsAre("key20 57014"));
}

TEST_F(ReplayCrashTest, CommitsThatACrashLosesAreReplayedAgainAndDecideNoDeadLetter) {
  sql().Exec("CREATE UNIQUE INDEX once ON t (body) WHERE body = 'same'");
  StartWithoutDatabase();
  Buffer(Insert(1));
  Buffer(Insert(2, "same"));
  Buffer(Insert(3, "same"));
  BufferInserts(4, 40);
  ReplayWithoutConfirming();
  EXPECT_EQ(Spool().total_replayed(), 1U);
  EXPECT_EQ(Spool().dead_letters(), 0U);

  Crash();

  EXPECT_EQ(Stored(), "1");
  sql().Exec("DROP INDEX once");
  ExpectEachAppliedOnce();
}

TEST_F(ReplayCrashTest, ARepeatThatFindsAnUnconfirmedCommitMakesItSafeBeforeItAnswers) {
  StartWithoutDatabase();
  BufferInserts(1, 40);
  ReplayWithoutConfirming();
  v1::QueryRequest repeat = Insert(2);
  repeat.mutable_write()->set_buffer_if_unavailable(false);

  EXPECT_TRUE(Query(server(), repeat).response.info().duplicate());
  Crash();

  EXPECT_THAT(Stored(), testing::StartsWith("1,2"));
  ExpectEachAppliedOnce();
}

TEST_F(ReplayCrashTest, ARunStaysInTheSpoolUntilTheStandbyHasIt) {
  ReplicatedPair pair(cluster());
  ParkInARun();
  pair.FreezeLink();
  Unpark();

  for (int cuts = 0; cuts < 3; ++cuts) {
    ASSERT_TRUE(Eventually([&] { return pair.CommitsWaiting() == 1; }));
    EXPECT_LT(Spool().total_replayed(), 20U);
    sql().Exec("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
  }
  pair.FailOver();
  proxy().Retarget(pair.standby().port());

  ASSERT_TRUE(Eventually([&] { return Spool().backlog() == 0; }));
  EXPECT_EQ(
      pair.standby()
          .Connect(database())
          .Scalar("SELECT string_agg(n::text, ',' ORDER BY position) || '/' || count(*) FROM t"),
      pair.standby().Connect().Scalar(
          "SELECT string_agg(n::text, ',') || '/40' FROM generate_series(1, 40) n"));
}

TEST_F(ReplayCrashTest, AWriteThatAsksForTheStandbyWaitsForItWhereCommitsAreLocalByDefault) {
  sql().Exec("ALTER ROLE postgres SET synchronous_commit = local");
  ReplicatedPair pair(cluster());
  StartWithoutDatabase();
  BufferInserts(1, 3);
  BufferBatch("firm", {Statement("SET LOCAL synchronous_commit = on"), Insert(4).statement()});
  BufferInserts(5, 6);
  pair.FreezeLink();
  proxy().Accept();

  ASSERT_TRUE(Eventually([&] { return pair.CommitsWaiting() == 1; }));
  sql().Exec("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
  ASSERT_TRUE(Eventually([&] { return Spool().total_replayed() >= 3; }));
  ASSERT_TRUE(Eventually([&] { return pair.CommitsWaiting() == 1; }));
  EXPECT_EQ(Spool().total_replayed(), 3U);

  pair.ThawLink();
  EXPECT_EQ(StoredOnceDrained(), Numbers(6));
}

TEST_F(ReplayTest, ACutBeforeTheCommitLosesNothing) {
  ParkInARun();
  proxy().Arm({.type = 'B', .containing = "COMMIT", .fault = Fault::kCutBefore});
  Unpark();

  ExpectEachAppliedOnce();
  EXPECT_EQ(proxy().Counters().faults, 1);
}

TEST_F(ReplayTest, ACutAfterTheCommitAppliesNothingTwice) {
  ParkInARun();
  proxy().Arm({.type = 'B', .containing = "COMMIT", .fault = Fault::kLoseReply});
  Unpark();

  ExpectEachAppliedOnce();
  EXPECT_EQ(proxy().Counters().faults, 1);
}

TEST_F(ReplayTest, AKillInsideARunLosesNothing) {
  ParkInARun();
  Kill();
  Unpark();
  Start(Settings());

  ExpectEachAppliedOnce();
}

TEST_F(ReplayTest, AKillAfterTheCommitAppliesNothingTwice) {
  ParkInARun();
  proxy().Arm({.direction = Direction::kToClient,
               .type = 'C',
               .containing = "COMMIT",
               .fault = Fault::kFreezeBefore});
  Unpark();
  ASSERT_TRUE(Eventually([&] { return proxy().Counters().faults == 1; }));
  Kill();
  proxy().Thaw();
  Start(Settings());

  ExpectEachAppliedOnce();
}

}  // namespace
}  // namespace pgkeel::test
