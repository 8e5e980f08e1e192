// Calls that wait for a database that is away, and calls that do not.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <atomic>
#include <future>
#include <string>
#include <vector>

#include "tests/support/keyed_calls.h"
#include "tests/support/multi_calls.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using testing::AnyOf;
using testing::HasSubstr;

v1::QueryRequest Waiting(v1::QueryRequest request, bool read_only = false) {
  request.mutable_options()->set_wait_for_database(true);
  request.mutable_options()->set_read_only(read_only);
  return request;
}

class WaitForDatabaseTest : public ServerTest {
 protected:
  void CutOff() {
    proxy().Refuse();
    proxy().ResetAll();
    ASSERT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_UNHEALTHY));
  }

  static auto FailsFast() {
    return AnyOf(FailsWith(kConnectionFailed, kNotExecuted), FailsWith(kCircuitOpen, kNotExecuted));
  }
};

TEST_F(WaitForDatabaseTest, ReadOnlyAndKeyedCallsAllSucceedAcrossARestartAndACrash) {
  UseOwnCluster();
  sql().Exec("CREATE TABLE t (n bigint)");
  Start();
  std::atomic<std::int64_t> writes = 0;
  std::atomic<bool> stop = false;
  std::vector<std::future<void>> callers(16);
  for (std::size_t i = 0; i < callers.size(); ++i) {
    callers[i] = std::async(std::launch::async, [&, i] {
      while (!stop) {
        const std::int64_t n = i % 2 == 0 ? ++writes : 0;
        const v1::QueryRequest request =
            n == 0 ? Waiting(Request("SELECT pg_sleep(0.005)"), /*read_only=*/true)
                   : Waiting(Keyed(std::to_string(n), "INSERT INTO t VALUES ($1)", {Int(n)}));
        EXPECT_THAT(Query(server(), request, 30s), Succeeds());
      }
    });
  }
  const auto await_progress = [&] {
    const std::int64_t before = writes;
    EXPECT_TRUE(Eventually([&] { return writes > before + 50; }, 1min));
  };

  for (const StopMode mode : {StopMode::kFast, StopMode::kImmediate}) {
    await_progress();
    cluster().Stop(mode);
    EXPECT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_UNHEALTHY));
    EXPECT_THAT(Query(server(), "SELECT 1"), FailsFast());
    cluster().Start();
  }
  await_progress();
  stop = true;
  callers.clear();

  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), writes);
  EXPECT_EQ(sql().Number("SELECT count(DISTINCT n) FROM t"), writes);
}

TEST_F(WaitForDatabaseTest, TheWaitEndsWithTheBudgetAndDoesNotHammerTheDatabase) {
  StartThroughProxy({{"POOL_TIMEOUT", "100ms"}, {"PGKEEL_LOG_LEVEL", "debug"}});
  CutOff();
  v1::QueryRequest request = Waiting(Request("SELECT 1"));
  Set(request.mutable_options()->mutable_timeout(), 1500ms);

  const Answer answer = Query(server(), request);

  EXPECT_THAT(answer, FailsWith(kConnectionFailed, kNotExecuted));
  EXPECT_THAT(answer.failure.message(), HasSubstr("refused"));
  EXPECT_GE(answer.elapsed, 1300ms);
  EXPECT_LE(std::ssize(server().Events("probe_failed")), 2 + answer.elapsed / 250ms);
}

TEST_F(WaitForDatabaseTest, TheSettingChangesTheDefaultOfEveryKindOfCallButNotForFailFast) {
  const TempDir spool;
  StartThroughProxy({{"PGKEEL_WAIT_FOR_DATABASE", "true"}, {"PGKEEL_SPOOL_DIR", spool.Path("s")}});
  CutOff();
  const BackgroundQuery query(server(), "SELECT 'query'");
  Stream stream(server(), "SELECT 'stream'");
  SessionCall session(server());
  session.Send(StatementStep("SELECT 'step'"));
  auto txn = std::async(std::launch::async, [&] { return Txn(server()).Text("SELECT 'txn'"); });
  ASSERT_TRUE(Eventually([&] { return server().Health().pool().waiting_requests() == 4; }));

  v1::QueryRequest hurried = Request("SELECT 1");
  hurried.mutable_options()->set_fail_fast(true);
  EXPECT_THAT(Query(server(), hurried), FailsFast());
  EXPECT_THAT(Query(server(), Waiting(hurried)), FailsWith(kInvalidRequest, kNotExecuted));
  const Answer buffered = Query(server(), Bufferable("k", "SELECT 1"));
  EXPECT_EQ(buffered.response.info().write_state(), v1::WRITE_STATE_BUFFERED) << buffered;
  EXPECT_FALSE(query.Done());
  proxy().Accept();

  EXPECT_EQ(query.Await().Text(), "query");
  EXPECT_THAT(stream.Finish(), Succeeds());
  EXPECT_EQ(session.Await().Text(), "step");
  EXPECT_EQ(txn.get(), "txn");
}

TEST_F(WaitForDatabaseTest, AWriteInDoubtIsNeverRunAgainButAReadIs) {
  sql().Exec("CREATE TABLE t (n int)");
  StartThroughProxy();

  proxy().Arm({.containing = "INSERT INTO t", .fault = Fault::kLoseReply});
  EXPECT_THAT(Query(server(), Waiting(Request("INSERT INTO t VALUES (1)"))),
              FailsWith(kConnectionFailed, kUnknown));
  proxy().Arm({.containing = "count(*)", .fault = Fault::kLoseReply});
  EXPECT_EQ(Query(server(), Waiting(Request("SELECT count(*) FROM t"), /*read_only=*/true)).Text(),
            "1");
  EXPECT_EQ(proxy().Counters().faults, 2);
}

TEST_F(WaitForDatabaseTest, AStatementThatEndsItsOwnBackendIsRunOnlyAFewTimes) {
  sql().Exec("CREATE SEQUENCE runs");
  Start({{"PGKEEL_PROBE_INTERVAL", "10ms"}});

  const Answer answer = Query(
      server(),
      Waiting(
          Request("SELECT nextval('runs'), pg_terminate_backend(pg_backend_pid()), pg_sleep(10)")));

  EXPECT_THAT(answer, FailsWith(kConnectionFailed, kRolledBack));
  EXPECT_EQ(sql().Number("SELECT last_value FROM runs"), 5);
}

TEST_F(WaitForDatabaseTest, AKeyDoesNotMultiplyThoseRuns) {
  sql().Exec("CREATE SEQUENCE runs");
  Start({{"PGKEEL_PROBE_INTERVAL", "10ms"}});

  const Answer answer = Query(
      server(),
      Waiting(Keyed(
          "k", "SELECT nextval('runs'), pg_terminate_backend(pg_backend_pid()), pg_sleep(10)")));

  EXPECT_THAT(answer, FailsWith(kConnectionFailed, kRolledBack));
  EXPECT_EQ(sql().Number("SELECT last_value FROM runs"), 4);
}

TEST_F(WaitForDatabaseTest, AWriteThatFindsOnlyAStandbyWaitsForItsPromotion) {
  UseOwnCluster();
  sql().Exec("CREATE TABLE t (n int)");
  cluster().Demote();
  Start();
  const BackgroundQuery write(server(), Waiting(Request("INSERT INTO t VALUES (1)")));
  ASSERT_TRUE(Eventually([&] { return server().Stats().pool().total_acquisitions() >= 4; }));

  cluster().Promote();

  EXPECT_THAT(write.Await(), Succeeds());
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 1);
}

TEST_F(WaitForDatabaseTest, ARefusedLoginIsNoOutageToWaitFor) {
  Start({{"DATABASE_URL",
          cluster().Url({.user = cluster().CreateRole("right"), .password = "wrong"})},
         {"PGKEEL_REQUIRE_DATABASE_AT_START", "false"}});

  const Answer answer = Query(server(), Waiting(Request("SELECT 1")), 30s);

  EXPECT_THAT(answer, FailsWith(kConnectionFailed, kNotExecuted));
  EXPECT_LT(answer.elapsed, 15s);
}

}  // namespace
}  // namespace pgkeel::test
