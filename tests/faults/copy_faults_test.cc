// A COPY that goes wrong loads nothing, says so, and leaves the pool usable.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <array>
#include <csignal>
#include <cstdint>
#include <list>
#include <memory>
#include <string>
#include <thread>
#include <vector>

#include "tests/support/copy_calls.h"
#include "tests/support/paths.h"
#include "tests/support/pool_watch.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::AnyOf;
using testing::HasSubstr;

constexpr const char* kCopyIntoT = "COPY t FROM STDIN";
// It writes a row, so that an export too has something to leave behind.
constexpr const char* kEndlessExport =
    "COPY (WITH w AS (INSERT INTO t VALUES (1) RETURNING n)"
    " SELECT n, repeat('x', 10000), generate_series(1, 100000000) FROM w) TO STDOUT";

enum class CopyWay : std::uint8_t { kOwnRpc, kSession, kSessionTransaction };
constexpr std::array kCopyWays = {CopyWay::kOwnRpc, CopyWay::kSession,
                                  CopyWay::kSessionTransaction};

std::string GoodRows(int count) {
  std::string rows;
  for (int i = 0; i < count; ++i) rows += "1\t" + std::string(100, 'x') + "\n";
  return rows;
}

// A COPY that has begun, in either direction and any of the ways.
class RunningCopy {
 public:
  RunningCopy(const Server& server, CopyWay way, const std::string& sql, StreamOptions how)
      : way_(way) {
    how.channel = NarrowChannel(server);
    if (way != CopyWay::kOwnRpc) {
      session_ = std::make_unique<SessionCall>(server, how);
      if (way == CopyWay::kSessionTransaction) {
        EXPECT_THAT(session_->Run("BEGIN"), Succeeds());
      }
      session_->Send(StatementStep(sql));
      EXPECT_TRUE(session_->Next());
    } else if (sql == kCopyIntoT) {
      in_ = std::make_unique<CopyInCall>(server, sql, how);
    } else {
      out_ = std::make_unique<CopyOutCall>(server, sql, how);
      EXPECT_TRUE(out_->Next());
    }
  }

  std::string Name() const {
    constexpr std::array kNames = {"its own RPC", "a session", "a session's transaction"};
    return kNames.at(static_cast<std::size_t>(way_));
  }

  bool Send(const std::string& data) {
    return in_ ? in_->Send(data) : session_->SendCopyData(data);
  }

  void SendCommit() {
    in_ ? in_->SendCommit() : session_->SendCopyDone();
    if (way_ == CopyWay::kSessionTransaction) session_->Send(StatementStep("COMMIT"));
  }

  // The first failure, whether it ends a step or the call.
  v1::Failure Await() {
    if (in_) return in_->Finish().failure;
    if (out_) return out_->Finish().failure;
    const StepAnswer answer = session_->Await();
    return answer.ok() && answer.HoldsAConnection() ? session_->Await().failure : answer.failure;
  }

  // Sends for as long as no failure comes.
  v1::Failure AwaitWhileSending(const std::string& data) {
    const auto flood = [&](const std::stop_token& stop) {
      while (!stop.stop_requested() && Send(data)) {
      }
    };
    if (in_) flood({});
    const std::jthread sender = in_ ? std::jthread() : std::jthread(flood);
    return Await();
  }

 private:
  CopyWay way_;
  std::unique_ptr<SessionCall> session_;
  std::unique_ptr<CopyInCall> in_;
  std::unique_ptr<CopyOutCall> out_;
};

class CopyFaultsTest : public ServerTest {
 protected:
  void SetUp() override { sql().Exec("CREATE TABLE t (n int, body text)"); }

  // One of each way, with some rows in PostgreSQL already.
  void BeginLoads(const StreamOptions& how = {}) {
    for (const CopyWay way : kCopyWays) {
      copies_.emplace_back(server(), way, kCopyIntoT, how).Send(GoodRows(5000));
    }
  }
  void BeginExports(const StreamOptions& how = {}) {
    for (const CopyWay way : kCopyWays) copies_.emplace_back(server(), way, kEndlessExport, how);
  }

  bool ComeToCopy(int backends) {
    return Eventually([&] {
      return sql().Number(
                 "SELECT count(*) FROM pg_stat_progress_copy"
                 " WHERE datname = current_database() AND tuples_processed > 0") == backends;
    });
  }

  void ExpectEachFails(const testing::Matcher<v1::Failure>& as) {
    for (RunningCopy& copy : copies_) EXPECT_THAT(copy.Await(), as) << "in " << copy.Name();
    copies_.clear();
  }

  void ExpectNoRows() {
    sql().Exec("BEGIN; SET LOCAL lock_timeout = '20s'; LOCK t; COMMIT");  // waits out every writer
    EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);
  }

  void ExpectNoRowsAndAUsablePool() {
    ExpectNoRows();
    EXPECT_TRUE(ComesToLend(server(), 0));
    EXPECT_TRUE(
        Eventually([&] { return CopyInCall(server(), kCopyIntoT).Commit(GoodRows(1)).ok(); }));
    EXPECT_EQ(CopyOutCall(server(), "COPY t TO STDOUT").Finish().data, GoodRows(1));
  }

  std::list<RunningCopy> copies_;
};

// The production shape speaks German.
MATCHER_P(NamesTheBadCell, line, "") {
  const auto names =
      testing::ContainsRegex("(line|Zeile) " + std::to_string(line) + ", (column|Spalte) n");
  return testing::Value(arg.message(), names) && testing::Value(arg.postgres().context(), names);
}

TEST_F(CopyFaultsTest, ABadLastRow) {
  Start();
  BeginLoads();
  for (RunningCopy& copy : copies_) {
    copy.Send("bad\tx\n");
    copy.SendCommit();
  }

  ExpectEachFails(AllOf(IsFailure(kQueryError, kRolledBack), NamesTheBadCell(5001)));
  ExpectNoRowsAndAUsablePool();
}

TEST_F(CopyFaultsTest, ABadFirstRowIsReportedWithoutWaitingForTheRest) {
  Start();
  const auto bad_row = AllOf(IsFailure(kQueryError, kRolledBack), NamesTheBadCell(1));
  for (const CopyWay way : kCopyWays) {
    RunningCopy endless(server(), way, kCopyIntoT, {.deadline = kPatience});
    endless.Send("bad\tx\n");
    EXPECT_THAT(endless.AwaitWhileSending(GoodRows(1000)), bad_row) << endless.Name();

    RunningCopy pausing(server(), way, kCopyIntoT, {.deadline = kPatience});
    pausing.Send("bad\tx\n" + GoodRows(1000));
    EXPECT_THAT(pausing.Await(), bad_row) << pausing.Name();
  }
  ExpectNoRowsAndAUsablePool();
}

TEST_F(CopyFaultsTest, AnExportThatFailsAtItsLastRow) {
  Start();
  for (const CopyWay way : kCopyWays) {
    copies_.emplace_back(server(), way,
                         "COPY (INSERT INTO t SELECT g, repeat('x', 100) FROM generate_series(1,"
                         " 5000) g RETURNING 1 / (5000 - n), body) TO STDOUT",
                         StreamOptions());
  }

  ExpectEachFails(IsFailure(kQueryError, kRolledBack));
  ExpectNoRowsAndAUsablePool();
}

TEST_F(CopyFaultsTest, ACallerThatDies) {
  Start();
  std::list<Process> callers;
  const auto add = [&](const std::string& rpc, const std::string& text, const std::string& data) {
    callers.emplace_back(std::vector{DoomedCaller(), server().address(), rpc, text, data});
  };
  const std::string rows = GoodRows(1100);
  add("CopyIn", kCopyIntoT, rows);
  add("CopyOut", kEndlessExport, "");
  for (const std::string before : {"", "BEGIN;"}) {
    add("Session", before + kCopyIntoT, rows);
    add("Session", before + kEndlessExport, "");
  }
  ASSERT_TRUE(ComeToCopy(6));

  for (Process& caller : callers) caller.Signal(SIGKILL);

  ExpectNoRowsAndAUsablePool();
}

TEST_F(CopyFaultsTest, ASenderThatFallsSilent) {
  Start({{"PGKEEL_TRANSACTION_IDLE_TIMEOUT", "1s"}});
  // One that is only slow has all the time that it needs.
  BeginLoads();
  for (int i = 0; i < 12; ++i) {
    std::this_thread::sleep_for(100ms);
    for (RunningCopy& copy : copies_) copy.Send(GoodRows(1));
  }
  EXPECT_EQ(Running("COPY"), 3);

  ExpectEachFails(AllOf(IsFailure(kTimeout, kRolledBack),
                        testing::Property(&v1::Failure::ShortDebugString,
                                          HasSubstr("PGKEEL_TRANSACTION_IDLE_TIMEOUT"))));
  ExpectNoRowsAndAUsablePool();
}

TEST_F(CopyFaultsTest, AReaderThatStops) {
  Start({{"PGKEEL_STREAM_IDLE_TIMEOUT", "500ms"}});
  BeginExports();

  ASSERT_TRUE(ComeToCopy(0));

  copies_.clear();
  ExpectNoRowsAndAUsablePool();
}

TEST_F(CopyFaultsTest, ADeadline) {
  Start(WideMargin());
  BeginLoads(TimeoutOption(2s));
  BeginLoads({.deadline = 2500ms});
  BeginExports(TimeoutOption(2s));

  ExpectEachFails(IsFailure(kTimeout, kRolledBack));
  ExpectNoRowsAndAUsablePool();
}

TEST_F(CopyFaultsTest, AFrozenNetwork) {
  StartThroughProxy(
      {{"PGKEEL_STALL_TIMEOUT", "200ms"}, {"PGKEEL_BREAKER_FAILURE_THRESHOLD", "99"}});
  BeginLoads(TimeoutOption(2s));
  BeginExports(TimeoutOption(2s));
  ASSERT_TRUE(ComeToCopy(6));

  proxy().Freeze();

  std::list<std::jthread> senders;
  auto copy = copies_.begin();
  for (; senders.size() < kCopyWays.size(); ++copy) {
    senders.emplace_back([&load = *copy] {
      EXPECT_THAT(load.AwaitWhileSending(GoodRows(1000)), IsFailure(kTimeout, kRolledBack))
          << load.Name();
    });
  }
  senders.clear();
  copies_.erase(copies_.begin(), copy);
  // An export needs no word from the caller to commit.
  ExpectEachFails(AnyOf(IsFailure(kTimeout, kRolledBack), IsFailure(kTimeout, kUnknown)));
  EXPECT_LT(server().process().PeakResidentBytes(), 128 * kMiB + kMemorySlack);
  proxy().Thaw();
  ExpectNoRowsAndAUsablePool();
}

TEST_F(CopyFaultsTest, ALostConnection) {
  StartThroughProxy();
  BeginLoads();
  ASSERT_TRUE(ComeToCopy(3));

  proxy().ResetAll();

  ExpectEachFails(IsFailure(kConnectionFailed, kRolledBack));
  ExpectNoRowsAndAUsablePool();
}

TEST_F(CopyFaultsTest, ACommitInDoubtIsUnknown) {
  sql().Exec(R"(
    CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS
      $$BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NULL; END$$;
    CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON t INITIALLY DEFERRED
      FOR EACH ROW EXECUTE FUNCTION hold();
    SELECT pg_advisory_lock(1))");
  StartThroughProxy();
  BeginLoads();
  for (RunningCopy& copy : copies_) copy.SendCommit();
  CopyOutCall writing(server(), "COPY (INSERT INTO t VALUES (1) RETURNING n) TO STDOUT");
  ASSERT_TRUE(ComeToWaitFor(sql(), "advisory", 4));
  proxy().FreezeExisting();
  sql().Exec("SELECT pg_advisory_unlock(1)");
  ASSERT_TRUE(Eventually([&] { return sql().Number("SELECT count(*) FROM t") == 15'001; }));

  proxy().ResetAll();

  ExpectEachFails(AllOf(IsFailure(kConnectionFailed, kUnknown),
                        testing::Property(&v1::Failure::retryable, false)));
  EXPECT_THAT(writing.Finish(), FailsWith(kConnectionFailed, kUnknown));
  sql().Exec("TRUNCATE t");
  ExpectNoRowsAndAUsablePool();
}

TEST_F(CopyFaultsTest, SigtermStopsWhatDoesNotFinishInTime) {
  Start({{"PGKEEL_SHUTDOWN_TIMEOUT", "2s"}});
  sql().Exec("CREATE TABLE in_time (n int)");
  CopyInCall finishes(server(), "COPY in_time FROM STDIN");
  BeginLoads();
  CopyOutCall unread(server(), kEndlessExport);
  SessionCall unread_session(server());
  unread_session.Send(StatementStep(kEndlessExport));
  ASSERT_TRUE(Eventually([&] { return Running("COPY") == 6; }));

  server().Signal(SIGTERM);

  ASSERT_TRUE(
      Eventually([&] { return server().Log().find("shutting_down") != std::string::npos; }));
  EXPECT_THAT(finishes.Commit("1\n"), Succeeds());
  ExpectEachFails(IsFailure(kShuttingDown, kRolledBack));
  EXPECT_EQ(server().Wait(), 0);
  EXPECT_FALSE(unread.Finish().ok());
  EXPECT_FALSE(unread_session.Await().ok());
  ExpectNoRows();
  EXPECT_EQ(sql().Number("SELECT count(*) FROM in_time"), 1);
}

}  // namespace
}  // namespace pgkeel::test
