// Buffered writes, their replay, and a disk that lets them down.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <sqlite3.h>
#include <sys/resource.h>

#include <atomic>
#include <csignal>
#include <filesystem>
#include <fstream>
#include <list>
#include <string>
#include <thread>

#include "tests/support/keyed_calls.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

namespace fs = std::filesystem;
using testing::AllOf;
using testing::HasSubstr;
using testing::Not;

constexpr auto kSpoolUnavailable = v1::FAILURE_CODE_SPOOL_UNAVAILABLE;

class SpoolTest : public ServerTest {
 protected:
  void SetUp() override { sql().Exec("CREATE TABLE t (position serial, n int UNIQUE, body text)"); }

  Variables Settings(Variables more = {}) {
    more.insert({{"DATABASE_URL", ProxyUrl()},
                 {"PGKEEL_SPOOL_DIR", Path("")},
                 {"PGKEEL_REQUIRE_DATABASE_AT_START", "false"},
                 {"PGKEEL_RECONNECT_MAX_DELAY", "200ms"},
                 {"PGKEEL_RECONNECT_MIN_DELAY", "100ms"}});
    return more;
  }
  std::string Path(const std::string& name) const { return folder_.Path("spool/" + name); }

  void StartInOutage(const Variables& more = {}) {
    Start(Settings(more));
    proxy().Refuse();
    proxy().ResetAll();
    ASSERT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_UNHEALTHY));
  }

  static v1::QueryRequest Insert(int n, const std::string& body = "") {
    return Bufferable("key" + std::to_string(n), "INSERT INTO t (n, body) VALUES ($1, $2)",
                      {Int(n), Text(body)});
  }

  void Buffer(const v1::QueryRequest& request) {
    const Answer answer = Query(server(), request);
    ASSERT_EQ(answer.response.info().write_state(), v1::WRITE_STATE_BUFFERED) << answer;
  }

  // Past this size, the server's writes fail as they would on a disk with no room.
  void LimitFiles(rlim_t bytes) {
    const rlimit limit{.rlim_cur = bytes, .rlim_max = RLIM_INFINITY};
    ASSERT_EQ(prlimit(server().process().pid(), RLIMIT_FSIZE, &limit, nullptr), 0);
  }

  void Kill() {
    server().Signal(SIGKILL);
    ASSERT_TRUE(server().Wait());
  }

  v1::SpoolStats Spool() { return server().Stats().spool(); }
  std::string Stored() {
    return sql().Scalar("SELECT string_agg(n::text, ',' ORDER BY position) FROM t");
  }
  std::string StoredOnceDrained() {
    proxy().Accept();
    EXPECT_TRUE(Eventually([&] { return Spool().backlog() == 0; })) << Spool().DebugString();
    return Stored();
  }

  template <typename Request, typename Response>
  Response Admin(grpc::Status (v1::AdminService::Stub::*method)(grpc::ClientContext*,
                                                                const Request&, Response*),
                 const Request& request, grpc::StatusCode expected = grpc::OK) {
    grpc::ClientContext context;
    SetDeadline(context, kPatience);
    Response response;
    const grpc::Status status = (server().admin().*method)(&context, request, &response);
    EXPECT_EQ(status.error_code(), expected) << status.error_message();
    return response;
  }

  void EditSpool(const std::string& script) {
    sqlite3* database = nullptr;
    sqlite3_open(Path("spool.db").c_str(), &database);
    EXPECT_EQ(sqlite3_exec(database, script.c_str(), nullptr, nullptr, nullptr), SQLITE_OK)
        << sqlite3_errmsg(database);
    sqlite3_close(database);  // which also moves the log into the file
  }

  void Overwrite(const std::string& name, std::size_t offset, const std::string& bytes) {
    std::fstream file(Path(name), std::ios::in | std::ios::out | std::ios::binary);
    file.seekp(static_cast<std::streamoff>(offset)) << bytes;
  }

  // Buffers 1 to 30, lets `damage` loose on the files, and returns what is then replayed.
  template <typename Damage>
  std::string ReplayedAfter(const std::string& file, const Damage& damage) {
    StartInOutage();
    for (int n = 1; n <= 30; ++n)
      Buffer(Insert(n, "<" + std::to_string(n) + ">" + std::string(1500, 'x')));
    Kill();
    damage();
    const std::string damaged = ReadFile(Path(file));
    proxy().Accept();
    Start(Settings());
    EXPECT_EQ(server().Events("spool_damaged").size(), 1U);
    EXPECT_EQ(server().Metric("pgkeel_spool_damaged"), 1);
    int kept = 0;
    for (const auto& entry : fs::directory_iterator(Path(""))) {
      if (entry.is_directory()) kept += ReadFile(entry.path() / file) == damaged ? 1 : 0;
    }
    EXPECT_EQ(kept, 1);
    std::string stored = StoredOnceDrained();
    Start(Settings());
    EXPECT_TRUE(server().Events("spool_damaged").empty());
    EXPECT_EQ(Spool().damaged_spools(), 1U);
    return stored;
  }

  TempDir folder_;
};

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

TEST_F(SpoolTest, AFullSpoolOrDiskAcknowledgesNothingFalsely) {
  StartInOutage({{"PGKEEL_SPOOL_MAX_BYTES", "200KiB"}});
  const std::string large(80'000, 'x');
  Buffer(Insert(1, large));
  LimitFiles(fs::file_size(Path("spool.db-wal")) + 10'000);
  const Answer no_room = Query(server(), Insert(2, large));
  EXPECT_EQ(no_room.failure.code(), kSpoolUnavailable) << no_room;
  EXPECT_THAT(Spool().problem(), HasSubstr("disk"));
  LimitFiles(RLIM_INFINITY);
  Buffer(Insert(3, large));

  const Answer full = Query(server(), Insert(4, large));

  EXPECT_THAT(full, FailsWith(kSpoolUnavailable, kNotExecuted));
  EXPECT_THAT(full.failure.message(), HasSubstr("PGKEEL_SPOOL_MAX_BYTES"));
  EXPECT_EQ(StoredOnceDrained(), "1,3");
}

TEST_F(SpoolTest, AFullDiskStillReplaysAndIsTidiedWhenThereIsRoom) {
  StartInOutage();
  for (int n = 1; n <= 3; ++n) Buffer(Insert(n));
  LimitFiles(fs::file_size(Path("spool.db-wal")));

  proxy().Accept();

  EXPECT_TRUE(Eventually([&] { return Spool().total_replayed() == 3; }));
  LimitFiles(RLIM_INFINITY);
  EXPECT_EQ(StoredOnceDrained(), "1,2,3");
}

TEST_F(SpoolTest, AFolderThatCannotBeUsedStopsTheStartAndLosesNothing) {
  const auto error = [&](const Variables& more) {
    const Finished run = RunServerToEnd(Settings(more));
    EXPECT_EQ(run.exit_code, 1);
    return run.err;
  };
  EXPECT_THAT(error({{"PGKEEL_SPOOL_DIR", folder_.Write("file", "") + "/spool"}}),
              AllOf(HasSubstr("PGKEEL_SPOOL_DIR"), HasSubstr("Not a directory")));
  StartInOutage();
  Buffer(Insert(1));
  EXPECT_THAT(error({}), HasSubstr("another pgkeel"));
  Kill();

  EditSpool("PRAGMA user_version = 2");
  const std::string newer = ReadFile(Path("spool.db"));
  EXPECT_THAT(error({}), HasSubstr("format 2"));
  EXPECT_TRUE(ReadFile(Path("spool.db")) == newer);

  EditSpool("PRAGMA user_version = 1");
  Start(Settings());
  EXPECT_EQ(StoredOnceDrained(), "1");
}

// Written without the server's code: every later version must replay this.
TEST_F(SpoolTest, ASpoolOfFormatOneIsReplayed) {
  sql().Exec(R"(CREATE FUNCTION s(bytea) RETURNS bytea RETURN int8send(length($1)) || $1;
    CREATE TABLE old AS SELECT (extract(epoch FROM now()) * 1e6)::int8 AS at,
      '\x0a1e0a1c'::bytea || 'INSERT INTO t (n) VALUES (7)' || '\x1a050a016b1001' AS request)");
  const auto row = sql().Rows(R"(SELECT at, encode(request, 'hex'),
    encode(sha256(s('shop') || s('k') || s('h') || int8send(at) || s(request)), 'hex') FROM old)")
                       [0];
  fs::create_directory(Path(""));
  EditSpool(R"(PRAGMA journal_mode = WAL; PRAGMA user_version = 1;
    CREATE TABLE writes (id INTEGER PRIMARY KEY AUTOINCREMENT, caller BLOB NOT NULL,
      key BLOB NOT NULL, request_hash BLOB NOT NULL, buffered_at INTEGER NOT NULL,
      checksum BLOB NOT NULL, failure BLOB, request BLOB NOT NULL, UNIQUE (caller, key));
    CREATE INDEX backlog ON writes (id) WHERE failure IS NULL;
    CREATE INDEX dead_letters ON writes (id) WHERE failure IS NOT NULL;
    CREATE TABLE binding (target BLOB NOT NULL, identity BLOB NOT NULL);)"
            "INSERT INTO binding VALUES (CAST('127.0.0.1:" +
            std::to_string(proxy().port()) + "/" + database() +
            "' AS BLOB), x''); INSERT INTO writes VALUES (5, x'73686f70', x'6b', x'68', " + row[0] +
            ", x'" + row[2] + "', NULL, x'" + row[1] + "')");

  Start(Settings());

  EXPECT_EQ(StoredOnceDrained(), "7");
  EXPECT_EQ(sql().Scalar("SELECT caller || '/' || key FROM pgkeel_ledger"), "shop/k");
}

TEST_F(SpoolTest, DamageAtTheEndIsReportedAndTheRestReplays) {
  const std::string stored = ReplayedAfter("spool.db-wal", [&] {
    Overwrite("spool.db-wal", fs::file_size(Path("spool.db-wal")) - 100, std::string(100, '?'));
  });
  EXPECT_THAT(stored, AllOf(testing::StartsWith("1,2,3,"), testing::EndsWith(",28,29")));
}

TEST_F(SpoolTest, AWriteWithAFlippedByteIsNeverApplied) {
  const std::string stored = ReplayedAfter("spool.db", [&] {
    EditSpool("SELECT * FROM binding");
    Overwrite("spool.db", ReadFile(Path("spool.db")).rfind("<17>") + 9, "y");
  });
  EXPECT_THAT(stored, AllOf(HasSubstr(",16,18,"), testing::EndsWith(",30")));
}

TEST_F(SpoolTest, WritesBeyondABrokenPageAreRescued) {
  const std::string stored = ReplayedAfter("spool.db", [&] {
    EditSpool("SELECT * FROM binding");
    Overwrite("spool.db", ReadFile(Path("spool.db")).rfind("<11>") / 4096 * 4096,
              std::string(4096, '?'));
  });
  EXPECT_THAT(stored, AllOf(testing::StartsWith("1,2,"), Not(HasSubstr(",11,")),
                            testing::EndsWith(",29,30")));
}

TEST_F(SpoolTest, ATruncatedFileKeepsWhatCameBeforeTheCut) {
  const std::string stored = ReplayedAfter("spool.db", [&] {
    EditSpool("SELECT * FROM binding");
    fs::resize_file(Path("spool.db"), fs::file_size(Path("spool.db")) - 6000);
  });
  EXPECT_THAT(stored, AllOf(testing::StartsWith("1,2,"), HasSubstr(",24,")));
}

TEST_F(SpoolTest, AFileThatIsNoSpoolIsSetAside) {
  EXPECT_EQ(ReplayedAfter("spool.db",
                          [&] {
                            EditSpool("SELECT * FROM binding");
                            Overwrite("spool.db", 0, "not a database");
                          }),
            "NULL");
}

}  // namespace
}  // namespace pgkeel::test
