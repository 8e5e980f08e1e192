// Replay of several writes to a transaction, which must change nothing but its speed.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "tests/faults/spool_test.h"
#include "tests/support/stream_options.h"

namespace pgkeel::test {
namespace {

class ReplayGroupTest : public SpoolTest {
 protected:
  // Without a constraint that would hide a write applied twice.
  void SetUp() override {
    sql().Exec("CREATE TABLE t (position serial, n int, body text CHECK (body <> 'bad'))");
  }

  // Replay then begins as soon as the database is there, with no failed attempt to wait out.
  void StartWithoutDatabase(const Variables& more = {}) {
    StartInOutage();
    Start(Settings(more), {.until = Until::kListening});
  }

  void BufferInserts(int first, int last) {
    for (int n = first; n <= last; ++n) Buffer(Insert(n));
  }

  void BufferBatch(const std::string& key, const std::vector<v1::Statement>& statements) {
    v1::BatchRequest request = BatchOf(statements);
    *request.mutable_write() = Bufferable(key, "").write();
    ASSERT_EQ(Batch(server(), request).response.info().write_state(), v1::WRITE_STATE_BUFFERED);
  }

  std::string Numbers(int last, int except = 0) {
    return sql().Scalar(
        "SELECT string_agg(n::text, ',') FROM generate_series(1, $1) n WHERE n <> $2",
        {std::to_string(last), std::to_string(except)});
  }

  std::int64_t Transactions() { return sql().Number("SELECT count(DISTINCT xmin::text) FROM t"); }

  // Each as its key and SQLSTATE.
  std::vector<std::string> DeadLetters() {
    const auto listed =
        Admin(&v1::AdminService::Stub::ListDeadLetters, v1::ListDeadLettersRequest());
    std::vector<std::string> letters;
    for (const v1::DeadLetter& letter : listed.dead_letters())
      letters.push_back(letter.idempotency_key() + " " + letter.failure().postgres().sqlstate());
    return letters;
  }

  // Replays 40 writes as far as the 20th, which waits for Unpark() with earlier ones uncommitted.
  void ParkInAGroup() {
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
                 "SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database WHERE "
                 "locktype = 'advisory'"
                 " AND NOT granted AND datname = current_database() AND (SELECT count(*) FROM t) < "
                 "19") == 1;
    }));
  }
  void Unpark() { sql().Exec("SELECT pg_advisory_unlock(1)"); }

  void ExpectEachAppliedOnce() {
    EXPECT_EQ(StoredOnceDrained(), Numbers(40));
    EXPECT_THAT(DeadLetters(), testing::IsEmpty());
  }
};

TEST_F(ReplayGroupTest, WritesShareTransactionsInOrderAndEachKeepsItsOwnResponse) {
  StartWithoutDatabase();
  const auto write = [](int n) {
    return Bufferable(std::to_string(n),
                      "INSERT INTO t (n) VALUES ($1) RETURNING (SELECT count(*) FROM t)", {Int(n)});
  };
  for (int n = 1; n <= 20; ++n) Buffer(write(n));
  BufferBatch("batch", {Insert(21).statement(), Insert(22).statement()});
  for (int n = 23; n <= 60; ++n) Buffer(write(n));

  EXPECT_EQ(StoredOnceDrained(), Numbers(60));

  EXPECT_LT(Transactions(), 30);
  EXPECT_EQ(Spool().total_replayed(), 59U);
  for (const int n : {1, 2, 20, 23, 24, 60})
    EXPECT_EQ(Query(server(), write(n)).Text(), std::to_string(n - 1));
  EXPECT_EQ(Stored(), Numbers(60));
}

TEST_F(ReplayGroupTest, ABadWriteInTheMiddleIsTheOnlyDeadLetter) {
  StartWithoutDatabase();
  BufferInserts(1, 19);
  Buffer(Insert(20, "bad"));
  BufferInserts(21, 40);

  EXPECT_EQ(StoredOnceDrained(), Numbers(40, /*except=*/20));

  EXPECT_THAT(DeadLetters(), testing::ElementsAre("key20 23514"));
  EXPECT_LT(Transactions(), 39);
}

TEST_F(ReplayGroupTest, ADeferredForeignKeyIsMendedByItsOwnWriteButNotByALaterOne) {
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

TEST_F(ReplayGroupTest, ADeferredTriggerSeesAllOfItsOwnWriteAndNoLaterOne) {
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

TEST_F(ReplayGroupTest, DifferentCallersSettingsOrAnIsolationLevelNeverShare) {
  StartWithoutDatabase({{"PGKEEL_TOKENS_FILE", folder_.Write("tokens", "ann:ann\nben:ben\n")}});
  constexpr int kRun = 6;
  int n = 0;
  const auto buffer_run = [&](const std::string& caller, const std::string& tenant,
                              v1::Isolation isolation = v1::ISOLATION_UNSPECIFIED) {
    for (int i = 0; i < kRun; ++i) {
      ++n;
      v1::QueryRequest request = Bufferable(
          std::to_string(n), "INSERT INTO t (n, body) VALUES ($1, current_setting('app.tenant'))",
          {Int(n)});
      (*request.mutable_options()->mutable_settings())["app.tenant"] = tenant;
      request.mutable_options()->set_isolation(isolation);
      grpc::ClientContext context;
      StreamOptions{.token = caller}.Apply(server(), context);
      ASSERT_EQ(Query(server(), request, context).response.info().write_state(),
                v1::WRITE_STATE_BUFFERED);
    }
  };
  buffer_run("ann", "a");
  buffer_run("ben", "a");
  buffer_run("ben", "b");
  buffer_run("ben", "b", v1::ISOLATION_READ_COMMITTED);
  buffer_run("ann", "b");

  proxy().Accept();

  ASSERT_TRUE(Eventually([&] { return Stored() == Numbers(n); })) << Stored();
  EXPECT_LT(Transactions(), n);
  EXPECT_EQ(sql().Number("SELECT count(DISTINCT (xmin::text, (n - 1) / 6)) FROM t"),
            Transactions());
  EXPECT_EQ(sql().Number("SELECT count(DISTINCT xmin::text) FROM t WHERE (n - 1) / 6 = 3"), kRun);
  EXPECT_EQ(sql().Scalar("SELECT string_agg(left(caller, 1) || body, ' ' ORDER BY n) FROM t"
                         " JOIN pgkeel_ledger ON key = n::text WHERE n % 6 = 0"),
            "aa ba bb bb ab");
}

TEST_F(ReplayGroupTest, ACutBeforeTheCommitLosesNothing) {
  ParkInAGroup();
  proxy().Arm({.type = 'B', .containing = "COMMIT", .fault = Fault::kCutBefore});
  Unpark();

  ExpectEachAppliedOnce();
  EXPECT_EQ(proxy().Counters().faults, 1);
}

TEST_F(ReplayGroupTest, ACutAfterTheCommitAppliesNothingTwice) {
  ParkInAGroup();
  proxy().Arm({.type = 'B', .containing = "COMMIT", .fault = Fault::kLoseReply});
  Unpark();

  ExpectEachAppliedOnce();
  EXPECT_EQ(proxy().Counters().faults, 1);
}

TEST_F(ReplayGroupTest, AKillInsideAGroupLosesNothing) {
  ParkInAGroup();
  Kill();
  Unpark();
  Start(Settings());

  ExpectEachAppliedOnce();
}

TEST_F(ReplayGroupTest, AKillAfterTheCommitAppliesNothingTwice) {
  ParkInAGroup();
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
