// A spool whose disk hangs, fills up or damages it, and the stored format.
#include <gmock/gmock.h>
#include <sqlite3.h>
#include <sys/resource.h>

#include <filesystem>
#include <fstream>
#include <future>
#include <string>

#include "absl/cleanup/cleanup.h"
#include "tests/faults/spool_test.h"
#include "tests/support/paths.h"

namespace pgkeel::test {
namespace {

namespace fs = std::filesystem;
using testing::AllOf;
using testing::HasSubstr;
using testing::Not;

class SpoolDiskTest : public SpoolTest {
 protected:
  // Past this size, the server's writes fail as they would on a disk with no room.
  void LimitFiles(rlim_t bytes) {
    const rlimit limit{.rlim_cur = bytes, .rlim_max = RLIM_INFINITY};
    ASSERT_EQ(prlimit(server().process().pid(), RLIMIT_FSIZE, &limit, nullptr), 0);
  }

  // The spool's folder takes no more than this.
  Variables Volume(int mebibytes) const {
    return {{"LD_PRELOAD", StuckCalls()},
            {"PGKEEL_TEST_VOLUME", Path("")},
            {"PGKEEL_TEST_VOLUME_BYTES", std::to_string(mebibytes << 20)}};
  }

  // Buffers writes, numbered from 1, until the volume is full. Returns how many it took.
  int FillVolume(std::size_t body_bytes) {
    for (int n = 1;; ++n) {
      const Answer answer = Query(server(), Insert(n, std::string(body_bytes, 'x')));
      if (answer.ok()) continue;
      EXPECT_THAT(answer, FailsWith(kSpoolUnavailable, kNotExecuted));
      EXPECT_THAT(answer.failure.message(), HasSubstr("disk is full"));
      return n - 1;
    }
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
    EXPECT_EQ(CopiesSetAside(file, damaged), 1);
    std::string stored = StoredOnceDrained();
    Start(Settings());
    EXPECT_TRUE(server().Events("spool_damaged").empty());
    EXPECT_EQ(Spool().damaged_spools(), 1U);
    return stored;
  }

  // Whether a start was killed before its `step`th change to the disk; otherwise it has fewer.
  bool CrashesAt(int step) {
    Process crashing({ServerBinary()},
                     {.environment = Settings({{"PGKEEL_LISTEN", "127.0.0.1:0"},
                                               {"PGKEEL_METRICS_LISTEN", "off"},
                                               {"LD_PRELOAD", StuckCalls()},
                                               {"PGKEEL_TEST_CRASH_AT", std::to_string(step)}})});
    EXPECT_TRUE(Eventually([&] {
      return !crashing.Running() || !FindLogEvents(crashing.Err(), "listening").empty();
    }));
    return crashing.Wait(0s) == 128 + SIGKILL;
  }

  int CopiesSetAside(const std::string& file, const std::string& bytes) {
    int kept = 0;
    for (const auto& entry : fs::directory_iterator(Path(""))) {
      const fs::path copy = entry.path() / file;
      if (entry.is_directory() && fs::exists(copy) && ReadFile(copy) == bytes) ++kept;
    }
    return kept;
  }
};

TEST_F(SpoolDiskTest, NothingIsAcknowledgedBeforeItsSyncAndAHangingDiskHangsNoCall) {
  StartInOutage({{"LD_PRELOAD", StuckCalls()}, {"PGKEEL_TEST_STUCK_DISK", folder_.Path("gate")}});
  Buffer(Insert(1));
  const std::string gate = folder_.Write("gate", "");

  EXPECT_THAT(Query(server(), Insert(2), 3s), FailsWith(kSpoolUnavailable, kUnknown));

  proxy().Accept();
  EXPECT_TRUE(Eventually([&] { return Query(server(), "SELECT 1").ok(); }));
  fs::remove(gate);
  ASSERT_THAT(Query(server(), Insert(2)), Succeeds());
  EXPECT_EQ(StoredOnceDrained(), "1,2");
}

TEST_F(SpoolDiskTest, AHangingDiskHoldsUpNeitherStatsNorTheShutdown) {
  StartInOutage({{"LD_PRELOAD", StuckCalls()},
                 {"PGKEEL_TEST_STUCK_DISK", folder_.Path("gate")},
                 {"PGKEEL_SHUTDOWN_TIMEOUT", "1s"}});
  Buffer(Insert(1));
  folder_.Write("gate", "");
  const auto logged = fs::file_size(Path("spool.db-wal"));
  const BackgroundQuery waiting(server(), Insert(2), 1min);
  ASSERT_TRUE(Eventually([&] { return fs::file_size(Path("spool.db-wal")) > logged; }));
  EXPECT_EQ(Spool().backlog(), 1U);

  server().Signal(SIGTERM);

  EXPECT_THAT(waiting.Await(kPatience), FailsWith(kSpoolUnavailable, kUnknown));
  EXPECT_EQ(server().Wait(), 0);
  Start(Settings());
  EXPECT_THAT(StoredOnceDrained(), testing::AnyOf("1", "1,2"));
}

TEST_F(SpoolDiskTest, AWriteThatACrashLeftUnsyncedIsSyncedBeforeItIsAcknowledged) {
  const Variables stuck = {{"LD_PRELOAD", StuckCalls()},
                           {"PGKEEL_TEST_STUCK_DISK", folder_.Path("gate")}};
  StartInOutage(stuck);
  Buffer(Insert(1));
  const std::string gate = folder_.Write("gate", "");
  ASSERT_THAT(Query(server(), Insert(2), 3s), FailsWith(kSpoolUnavailable, kUnknown));
  Kill();

  std::future<Answer> repeat =
      std::async(std::launch::async, [&] { return Query(Start(Settings(stuck)), Insert(2)); });
  EXPECT_EQ(repeat.wait_for(2s), std::future_status::timeout);
  fs::remove(gate);

  EXPECT_EQ(repeat.get().response.info().write_state(), v1::WRITE_STATE_BUFFERED);
  EXPECT_EQ(StoredOnceDrained(), "1,2");
}

TEST_F(SpoolDiskTest, AFullSpoolOrDiskAcknowledgesNothingFalsely) {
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

TEST_F(SpoolDiskTest, AFullDiskStillReplaysAndIsTidiedWhenThereIsRoom) {
  StartInOutage();
  for (int n = 1; n <= 3; ++n) Buffer(Insert(n));
  LimitFiles(fs::file_size(Path("spool.db-wal")));

  proxy().Accept();

  EXPECT_TRUE(Eventually([&] { return Spool().total_replayed() == 3; }));
  LimitFiles(RLIM_INFINITY);
  EXPECT_EQ(StoredOnceDrained(), "1,2,3");
}

TEST_F(SpoolDiskTest, AFullVolumeEmptiesItselfThoughItsFirstWritesAreRejected) {
  sql().Exec("ALTER TABLE t ADD CHECK (n > 10)");
  StartInOutage(Volume(6));
  const int buffered = FillVolume(20'000);
  EXPECT_GT(buffered, 200);
  Kill();
  Start(Settings(Volume(6)), {.until = Until::kListening});

  StoredOnceDrained();

  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), buffered - 10);
  EXPECT_EQ(Spool().dead_letters(), 10U);
  EXPECT_THAT(GetWrite(server(), "key1").failure().message(), HasSubstr("check constraint"));
}

TEST_F(SpoolDiskTest, AVolumeFullOfRejectedWritesLetsThemBeRetriedAndDropped) {
  sql().Exec(R"(
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS
      $$BEGIN RAISE check_violation USING DETAIL = repeat('why ', 2000); END$$;
    CREATE TRIGGER refuse BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION refuse())");
  StartInOutage(Volume(3));
  const std::uint64_t buffered = FillVolume(12'000);

  StoredOnceDrained();
  ASSERT_EQ(Spool().dead_letters(), buffered);
  const v1::Failure last = GetWrite(server(), "key" + std::to_string(buffered)).failure();
  EXPECT_THAT(last, IsFailure(kQueryError, kRolledBack));
  EXPECT_EQ(last.postgres().sqlstate(), "23514");

  v1::RetryDeadLettersRequest retry;
  retry.set_all(true);
  EXPECT_EQ(Admin(&v1::AdminService::Stub::RetryDeadLetters, retry).retried(), buffered);
  StoredOnceDrained();
  v1::DropDeadLettersRequest drop;
  drop.set_all(true);
  EXPECT_EQ(Admin(&v1::AdminService::Stub::DropDeadLetters, drop).dropped(), buffered);
  EXPECT_EQ(Spool().bytes(), 0U);
}

TEST_F(SpoolDiskTest, LargeWritesLeaveAVolumeThatSomethingElseHasFilled) {
  sql().Exec("ALTER TABLE t ADD CHECK (n <> 1)");
  StartInOutage(Volume(24));
  for (int n = 1; n <= 3; ++n) Buffer(Insert(n, std::string(3'000'000, 'x')));
  std::uintmax_t used = 0;
  for (const auto& file : fs::directory_iterator(Path(""))) used += file.file_size();
  fs::resize_file(folder_.Write("spool/stranger", ""), (24 << 20) - used);

  EXPECT_EQ(StoredOnceDrained(), "2,3");

  EXPECT_EQ(Spool().dead_letters(), 1U);
}

TEST_F(SpoolDiskTest, ASpoolThatStandsUnderALiteralTildeStillOpens) {
  // The server inherits the working folder, in which the release made a folder named ~.
  const absl::Cleanup back = [before = fs::current_path()] { fs::current_path(before); };
  fs::current_path(folder_.path());
  const Variables tilde = {{"PGKEEL_SPOOL_DIR", "~/spool"}, {"HOME", folder_.Path("home")}};
  StartInOutage({{"PGKEEL_SPOOL_DIR", "./~/spool"}});
  Buffer(Insert(1));
  EXPECT_TRUE(server().Events("configuration").empty());
  Kill();

  Start(Settings(tilde));
  EXPECT_THAT(server().Log(), HasSubstr("PGKEEL_SPOOL_DIR uses ./~/spool"));
  EXPECT_EQ(StoredOnceDrained(), "1");
  EXPECT_FALSE(fs::exists(folder_.Path("home")));
  Kill();

  fs::remove_all(folder_.Path("~"));
  Start(Settings(tilde));
  EXPECT_TRUE(fs::exists(folder_.Path("home/spool/spool.db")));
  EXPECT_FALSE(fs::exists(folder_.Path("~")));
}

TEST_F(SpoolDiskTest, AFolderThatCannotBeUsedStopsTheStartAndLosesNothing) {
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

  EditSpool("PRAGMA user_version = 3");
  const std::string newer = ReadFile(Path("spool.db"));
  EXPECT_THAT(error({}), HasSubstr("format 3"));
  EXPECT_TRUE(ReadFile(Path("spool.db")) == newer);

  EditSpool("PRAGMA user_version = 1");
  Start(Settings());
  EXPECT_EQ(StoredOnceDrained(), "1");
}

// Written without the server's code: every later version must replay this.
TEST_F(SpoolDiskTest, ASpoolOfFormatOneIsReplayed) {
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

TEST_F(SpoolDiskTest, DamageAtTheEndIsReportedAndTheRestReplays) {
  const std::string stored = ReplayedAfter("spool.db-wal", [&] {
    Overwrite("spool.db-wal", fs::file_size(Path("spool.db-wal")) - 100, std::string(100, '?'));
  });
  EXPECT_THAT(stored, AllOf(testing::StartsWith("1,2,3,"), testing::EndsWith(",28,29")));
}

TEST_F(SpoolDiskTest, ACrashAtAnyStepOfASalvageLosesNothingAndHidesNothing) {
  // Writes 1 to 3 are in the file and 4 to 6 in its log. The second and the last are damaged.
  StartInOutage();
  for (int n = 1; n <= 3; ++n)
    Buffer(Insert(n, "<" + std::to_string(n) + ">" + std::string(3000, 'x')));
  Kill();
  EditSpool("SELECT * FROM binding");
  Start(Settings(), {.until = Until::kListening});
  for (int n = 4; n <= 6; ++n) Buffer(Insert(n));
  Kill();
  Overwrite("spool.db-wal", fs::file_size(Path("spool.db-wal")) - 100, std::string(100, '?'));
  Overwrite("spool.db", ReadFile(Path("spool.db")).rfind("<2>"), "?");
  fs::copy(Path(""), folder_.Path("damaged"));

  int step = 1;
  for (; !HasFailure(); ++step) {
    SCOPED_TRACE(testing::Message() << "step " << step);
    fs::remove_all(Path(""));
    fs::copy(folder_.Path("damaged"), Path(""));
    if (!CrashesAt(step)) break;

    Start(Settings(), {.until = Until::kListening});

    EXPECT_EQ(Spool().backlog(), 4U);
    EXPECT_EQ(server().Events("spool_damaged").size(), 1U);
    for (const std::string file : {"spool.db", "spool.db-wal"}) {
      EXPECT_GE(CopiesSetAside(file, ReadFile(folder_.Path("damaged/" + file))), 1) << file;
    }
    Kill();
  }
  EXPECT_GT(step, 20) << "the salvage's steps were not seen";
  Start(Settings(), {.until = Until::kListening});
  EXPECT_TRUE(server().Events("spool_damaged").empty());
  EXPECT_EQ(StoredOnceDrained(), "1,3,4,5");
}

TEST_F(SpoolDiskTest, AWriteWithAFlippedByteIsNeverApplied) {
  const std::string stored = ReplayedAfter("spool.db", [&] {
    EditSpool("SELECT * FROM binding");
    Overwrite("spool.db", ReadFile(Path("spool.db")).rfind("<17>") + 9, "y");
  });
  EXPECT_THAT(stored, AllOf(HasSubstr(",16,18,"), testing::EndsWith(",30")));
}

TEST_F(SpoolDiskTest, WritesBeyondABrokenPageAreRescued) {
  const std::string stored = ReplayedAfter("spool.db", [&] {
    EditSpool("SELECT * FROM binding");
    Overwrite("spool.db", ReadFile(Path("spool.db")).rfind("<11>") / 4096 * 4096,
              std::string(4096, '?'));
  });
  EXPECT_THAT(stored, AllOf(testing::StartsWith("1,2,"), Not(HasSubstr(",11,")),
                            testing::EndsWith(",29,30")));
}

TEST_F(SpoolDiskTest, ATruncatedFileKeepsWhatCameBeforeTheCut) {
  const std::string stored = ReplayedAfter("spool.db", [&] {
    EditSpool("SELECT * FROM binding");
    fs::resize_file(Path("spool.db"), fs::file_size(Path("spool.db")) - 6000);
  });
  EXPECT_THAT(stored, AllOf(testing::StartsWith("1,2,"), HasSubstr(",24,")));
}

TEST_F(SpoolDiskTest, AFileThatIsNoSpoolIsSetAside) {
  EXPECT_EQ(ReplayedAfter("spool.db",
                          [&] {
                            EditSpool("SELECT * FROM binding");
                            Overwrite("spool.db", 0, "not a database");
                          }),
            "NULL");
}

}  // namespace
}  // namespace pgkeel::test
