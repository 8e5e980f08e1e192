// While the database is there, nothing that happens to one session turns the others away.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <list>
#include <string>
#include <thread>
#include <vector>

#include "absl/strings/str_cat.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

class FalseOutageTest : public ServerTest {
 protected:
  void ExpectNoOutageSeen() {
    EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
    EXPECT_EQ(server().Health().recent_failures(), 0U) << server().Health().last_error();
    EXPECT_EQ(server().Stats().state_changes_size(), 1);
  }

  std::list<BackgroundQuery> Sleepers(int count, const std::string& statement) {
    std::list<BackgroundQuery> calls;
    for (int i = 0; i < count; ++i) calls.emplace_back(server(), statement);
    return calls;
  }

  // SELECT of the sum of that many parameters, which are all 1.
  static v1::Statement Wide(int count, const std::string& more_columns = "") {
    std::string list;
    for (int i = 1; i <= count; ++i) absl::StrAppend(&list, i == 1 ? "$" : ",$", i);
    return Statement("SELECT sum(x)::int" + more_columns + " FROM unnest(ARRAY[" + list + "]) x",
                     std::vector(count, Int(1)));
  }
};

TEST_F(FalseOutageTest, BackendsThatAnOperatorEndsAreNoOutage) {
  Start();
  const std::list<BackgroundQuery> calls = Sleepers(6, "SELECT pg_sleep(60)");
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 6; }));

  TerminateBackends();

  for (const BackgroundQuery& call : calls) {
    EXPECT_THAT(call.Await(), FailsWith(kConnectionFailed, kRolledBack));
  }
  ExpectNoOutageSeen();
}

TEST_F(FalseOutageTest, ALeaseThatSentNothingIsNoSignOfLife) {
  StartThroughProxy();
  ASSERT_TRUE(Eventually([&] { return server().Health().has_latency(); }));
  ASSERT_THAT(Query(server(), "SELECT 1"), Succeeds());
  const auto last_success = [&] {
    const google::protobuf::Timestamp time = server().Health().last_success();
    return std::chrono::seconds(time.seconds()) + std::chrono::nanoseconds(time.nanos());
  };
  proxy().Freeze();
  const auto before = last_success();
  std::this_thread::sleep_for(1s);
  v1::QueryRequest hopeless = Request("SELECT 1");
  hopeless.mutable_options()->mutable_timeout()->set_nanos(1000);

  ASSERT_THAT(Query(server(), hopeless), FailsWith(kTimeout, kNotExecuted));

  EXPECT_LT(last_success() - before, 900ms);
  proxy().Thaw();
}

TEST_F(FalseOutageTest, ReadersThatARecoveryConflictEndsAreNoOutage) {
  UseOwnCluster({{"max_standby_streaming_delay", "0"}});
  sql().Exec("CREATE TABLE t AS SELECT 1 AS n");
  const auto standby = cluster().StartStandby();
  cluster().WaitForReplay(*standby);
  Start({{"DATABASE_URL", standby->Url()}});
  std::list<Txn> readers;
  for (int i = 0; i < 6; ++i) ASSERT_EQ(readers.emplace_back(server()).Text("TABLE t"), "1");

  sql().Exec("TRUNCATE t");

  for (Txn& reader : readers)
    EXPECT_THAT(reader.Finish(), FailsWith(kConnectionFailed, kRolledBack));
  ExpectNoOutageSeen();
}

TEST_F(FalseOutageTest, ACallerCannotOpenTheCircuitByEndingItsOwnSessions) {
  Start();
  const std::string end_self = "SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(9)";
  // The server then closes with data unread, which resets the connection.
  const v1::Statement unread = Statement("SELECT $1", {Text(std::string(4 << 20, 'x'))});
  for (int i = 0; i < 6; ++i) {
    EXPECT_FALSE(Query(server(), end_self).ok());
    EXPECT_FALSE(Batch(server(), BatchOf({Statement(end_self), unread})).ok());
    EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
  }
  ExpectNoOutageSeen();
}

TEST_F(FalseOutageTest, ABackendThatIsEndedWhileItsCallerIsNotReadingIsNoOutage) {
  Stream stream(Start(), "SELECT repeat('x', 100000), generate_series(1, 100000)");
  ASSERT_TRUE(stream.Next());
  const std::string blocked =
      "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'ClientWrite' AND datname = "
      "current_database()";
  int times_running = 0;
  ASSERT_TRUE(Eventually([&] {
    times_running = sql().Number(blocked) == 1 ? times_running + 1 : 0;
    return times_running == 50;
  }));

  TerminateBackends();

  EXPECT_EQ(stream.Finish().failure.code(), kConnectionFailed);
  ExpectNoOutageSeen();
}

TEST_F(FalseOutageTest, ConnectionsThatOneEventCutsCountOnce) {
  StartThroughProxy();
  const std::list<BackgroundQuery> calls = Sleepers(6, "SELECT pg_sleep(60)");
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 6; }));
  ASSERT_TRUE(Eventually([&] { return server().Health().has_latency(); }));

  proxy().ResetAll();

  for (const BackgroundQuery& call : calls)
    EXPECT_EQ(call.Await().failure.code(), kConnectionFailed);
  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
  EXPECT_EQ(server().Metric("pgkeel_circuit_openings_total"), 0);
}

TEST_F(FalseOutageTest, ASessionThatEndsWhileItIsOpeningIsOpenedAgain) {
  proxy().Arm({.type = 'Q', .containing = "pg_proc"});

  StartThroughProxy({{"POOL_MIN_SIZE", "1"}});

  EXPECT_EQ(proxy().Counters().faults, 1);
  EXPECT_THAT(server().Events("connect_failed"), testing::IsEmpty());
  ExpectNoOutageSeen();
}

TEST_F(FalseOutageTest, AValidationQueryThatIsAnsweredWithAnErrorIsNoOutage) {
  Start({{"POOL_VALIDATION_QUERY", "SELECT 1/0"}, {"PGKEEL_HEALTH_CHECK_INTERVAL", "100ms"}});

  ASSERT_TRUE(Eventually([&] { return server().Stats().failed_health_checks() >= 6; }));

  ExpectNoOutageSeen();
}

TEST_F(FalseOutageTest, AStatementMayHaveAsManyParametersAsPostgresAllows) {
  sql().Exec("CREATE TYPE mood AS ENUM ('ok')");
  Start();
  for (const int count : {7498, 7499, 65535}) {
    SCOPED_TRACE(count);
    v1::StreamQueryRequest request;
    *request.mutable_statement() = Wide(count, ", ARRAY['ok'::mood]");
    std::vector<v1::StreamQueryResponse> messages;
    ASSERT_THAT(Stream(server(), request).Finish(&messages), Succeeds());
    v1::Result result;
    for (const auto& message : messages) result.MergeFrom(message.chunk());
    EXPECT_THAT(result.rows(0).values(), testing::ElementsAre(Int(count), Array({Text("ok")})));
    EXPECT_EQ(Batch(server(), BatchOf({Wide(count)})).Text(0), std::to_string(count));
  }
  EXPECT_EQ(Stream(server(), Wide(8000).sql()).Finish().failure.code(), kQueryError);
  ExpectNoOutageSeen();
}

TEST_F(FalseOutageTest, CallsWaitForABusyPooler) {
  const Pooler pooler(cluster().port(), "default_pool_size = 1\n");
  const std::string url = cluster().Url({.database = database(), .port = pooler.port()});
  Start({{"DATABASE_URL", url},
         {"PGKEEL_BEHIND_POOLER", "true"},
         {"PGKEEL_CONNECT_TIMEOUT", "1s"},
         {"PGKEEL_HEALTH_CHECK_INTERVAL", "500ms"},
         {"POOL_VALIDATION_IDLE_TIME", "100ms"}});
  Sql hog(url);
  hog.Exec("BEGIN; SELECT pg_sleep(0.2)");

  const std::list<BackgroundQuery> calls = Sleepers(4, "SELECT 1");
  hog.Exec("SELECT pg_sleep(6); COMMIT");

  for (const BackgroundQuery& call : calls) EXPECT_THAT(call.Await(), Succeeds());
  ExpectNoOutageSeen();
}

TEST_F(FalseOutageTest, APoolerThatHasLostItsServerIsStillAnOutage) {
  UseOwnCluster();
  const Pooler pooler(cluster().port(), "default_pool_size = 1\n");
  Start({{"DATABASE_URL", cluster().Url({.port = pooler.port()})},
         {"PGKEEL_BEHIND_POOLER", "true"},
         {"PGKEEL_HEALTH_CHECK_INTERVAL", "100ms"}});

  cluster().Stop(StopMode::kImmediate);

  EXPECT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_UNHEALTHY));
  EXPECT_EQ(Query(server(), "SELECT 1").status.error_code(), grpc::UNAVAILABLE);
}

TEST_F(FalseOutageTest, AStandbyBehindSilentHostsServesReads) {
  UseOwnCluster();
  const auto standby = cluster().StartStandby();
  proxy().FreezeNew();
  const std::string silent = absl::StrCat("127.0.0.1:", proxy().port(), ",");
  Start({{"DATABASE_URL",
          absl::StrCat("postgresql://postgres@", silent, silent, "127.0.0.1:", standby->port(),
                       "/postgres?sslmode=disable&gssencmode=disable")}});

  EXPECT_EQ(Query(server(), "SELECT pg_is_in_recovery()").Text(), "true");
}

TEST_F(FalseOutageTest, WhatHadNoEffectOnADeadConnectionRunsOnALiveOne) {
  sql().Exec("CREATE TABLE t (n int)");
  StartThroughProxy({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});
  ASSERT_TRUE(Eventually([&] { return server().Health().has_latency(); }));
  proxy().Arm({.type = 'B', .containing = "BEGIN"});
  Txn txn(server());
  EXPECT_EQ(txn.Text("INSERT INTO t VALUES (1)"), "INSERT 0 1");
  ASSERT_THAT(txn.Commit(), Succeeds());

  // The server's farewell to an idle session crosses the call on the wire.
  sql().Exec("ALTER DATABASE " + database() + " SET idle_session_timeout = '2s'");
  StartThroughProxy(
      {{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}, {"POOL_VALIDATION_IDLE_TIME", "1m"}});
  ASSERT_TRUE(Eventually([&] { return server().Health().has_latency(); }));
  proxy().FreezeExisting();
  ASSERT_TRUE(Eventually([&] { return Backends() == 0; }));
  const BackgroundQuery call(server(), "INSERT INTO t VALUES (2)");
  ASSERT_TRUE(Eventually([&] { return server().Stats().pool().active_connections() == 1; }));
  proxy().Thaw();

  EXPECT_THAT(call.Await(), Succeeds());
  EXPECT_EQ(sql().Number("SELECT sum(n) FROM t"), 3);
}

TEST_F(FalseOutageTest, ALongStreamOrTransactionIsALeakOnlyWhileItsCallerKeepsItWaiting) {
  Start({{"POOL_LEAK_DETECTION_TIMEOUT", "1s"}});
  const std::string long_work = "SELECT pg_sleep(1.5)";
  ASSERT_THAT(Stream(server(), long_work, kNoDeadline).Finish(), Succeeds());
  Txn txn(server(), std::nullopt, kNoDeadline);
  ASSERT_TRUE(txn.Run(long_work).has_result());
  EXPECT_EQ(server().Stats().leaks(), 0U);

  const Stream unread(server(), "SELECT repeat('x', 100000), generate_series(1, 100000)",
                      kNoDeadline);

  EXPECT_TRUE(Eventually([&] { return server().Stats().leaks() == 2; }));
}

}  // namespace
}  // namespace pgkeel::test
