// What a client of the port is told when the database, or pgkeel, goes away.
#include <csignal>
#include <string>

#include "tests/port/port_test.h"
#include "tests/support/postgres_programs.h"
#include "tests/support/replicated_pair.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

using PortLossTest = PortModesTest;

TEST_P(PortLossTest, ALostCommitIsUnknownAndALostTransactionClosesTheClient) {
  sql().Exec("CREATE TABLE t (n int)");
  StartInMode({{"DATABASE_URL", ProxyUrl()}, {"PGKEEL_BREAKER_FAILURE_THRESHOLD", "100"}});
  const std::string insert = "INSERT INTO t VALUES (1)";
  for (const bool extended : {false, true}) {
    const auto lose_reply = [&](WireClient& client, const std::string& text) {
      proxy().Arm({.type = extended ? 'P' : 'Q', .containing = text, .fault = Fault::kLoseReply});
      return client.Exchange(extended ? pq::Extended(text) + pq::Sync() : pq::Simple(text));
    };
    WireClient committing = Connect();
    ASSERT_EQ(committing.Run("BEGIN; " + insert).status, 'T');
    EXPECT_THAT(lose_reply(committing, "COMMIT WORK"),
                IsOwnError("08007", "connection_failed, unknown"));

    WireClient alone = Connect();
    const WireAnswer unknown = lose_reply(alone, insert);
    EXPECT_THAT(unknown, IsOwnError("08007", "connection_failed, unknown"));
    EXPECT_EQ(unknown.status, 'I');
    EXPECT_EQ(alone.Text("SELECT 1"), "1");

    WireClient in_block = Connect();
    ASSERT_EQ(in_block.Run("BEGIN").status, 'T');
    const WireAnswer lost = lose_reply(in_block, insert);
    EXPECT_THAT(lost, IsOwnError("08006", "connection_failed, rolled_back"));
    EXPECT_EQ(lost.status, 0);
  }
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 4);
  EXPECT_EQ(server().Metric("pgkeel_unknown_outcomes_total"), 4);
}

TEST_P(PortLossTest, ASemicolonInAStringHidesNoLaterStatement) {
  sql().Exec("CREATE TABLE t (n int)");
  StartInMode({{"DATABASE_URL", ProxyUrl()}});
  for (const std::string first : {"SELECT ';--'", "SELECT ';/*'", "SELECT 1 AS \";--\""}) {
    const std::string last = first.ends_with("*'") ? " --*/" : "";
    WireClient client = Connect();
    ASSERT_THAT(client.Run(absl::StrCat(first, "; SET work_mem = '7MB'", last)), Succeeds());
    EXPECT_EQ(client.Text("SHOW work_mem"), "7MB") << first;

    ASSERT_EQ(client.Run("BEGIN; INSERT INTO t VALUES (1)").status, 'T');
    proxy().Arm({.type = 'Q', .containing = "COMMIT WORK", .fault = Fault::kLoseReply});
    EXPECT_EQ(client.Run(absl::StrCat(first, "; COMMIT WORK", last)).sqlstate, "08007") << first;
  }
}

TEST_P(PortLossTest, AFlightWhoseRefusalIsLostStillEndsInAnError) {
  StartInMode({{"DATABASE_URL", ProxyUrl()}});
  WireClient client = Connect();
  proxy().Arm({.type = 'P', .containing = "SELECT 7", .fault = Fault::kLoseReply});

  const WireAnswer answer =
      client.Exchange(pq::Parse("", "SELECT 7") + pq::Typed('D', "") + pq::Sync());

  EXPECT_THAT(answer.error, HasSubstr("connection_failed")) << answer;
}

TEST_P(PortLossTest, ALostPinClosesTheClientAtOnce) {
  StartInMode();
  WireClient client = Connect();
  ASSERT_THAT(client.Run("SELECT pg_advisory_lock(1)"), Succeeds());

  TerminateBackends();

  const WireAnswer ended = client.Await();
  EXPECT_EQ(ended.sqlstate, "08006");
  EXPECT_THAT(ended.error, HasSubstr("administrator command"));
  EXPECT_EQ(ended.messages.back().type, 0);
}

TEST_P(PortLossTest, ACommitThatTheStandbyHasNotConfirmedIsUnknown) {
  UseOwnCluster();
  sql().Exec("CREATE TABLE t (n int)");
  ReplicatedPair pair(cluster());
  StartInMode();
  WireClient loud = Connect();
  WireClient hushed = Connect({{"client_min_messages", "error"}});
  WireClient limited = Connect({{"client_min_messages", "error"}, {"statement_timeout", "1s"}});
  pair.FreezeLink();
  const std::string insert = "INSERT INTO t VALUES (1)";
  const auto expect_unknown = [](const WireAnswer& answer) {
    EXPECT_EQ(answer.sqlstate, "08007") << answer;
    EXPECT_EQ(answer.status, 'I');
  };

  ASSERT_EQ(loud.Run("BEGIN; " + insert).status, 'T');
  loud.Send(pq::Simple("COMMIT"));
  ASSERT_TRUE(Eventually([&] { return pair.CommitsWaiting() == 1; }));
  sql().Exec("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
  const WireAnswer warned = loud.Await();
  expect_unknown(warned);
  EXPECT_EQ(std::ranges::count(warned.messages, 'C', &WireMessage::type), 0);

  hushed.Send(pq::Extended(insert) + pq::Sync());
  ASSERT_TRUE(Eventually([&] { return pair.CommitsWaiting() == 1; }));
  hushed.Cancel();
  expect_unknown(hushed.Await());

  expect_unknown(limited.Run(insert));
  EXPECT_EQ(limited.Text("SELECT count(*) FROM t"), "3");
}

TEST_P(PortLossTest, AtShutdownTransactionsFinishAndIdleClientsAreToldWhy) {
  sql().Exec("CREATE TABLE t (n int)");
  StartInMode({{"PGKEEL_SHUTDOWN_TIMEOUT", "5s"}});
  WireClient idle = Connect();
  WireClient busy = Connect();
  WireClient endless = Connect();
  const WireClient silent(port());
  ASSERT_THAT(idle.Run("SELECT 1"), Succeeds());
  ASSERT_EQ(busy.Run("BEGIN").status, 'T');
  endless.Send(pq::Simple("SELECT pg_sleep(60)"));
  ASSERT_TRUE(ComeToWaitFor(sql(), "PgSleep"));

  server().Signal(SIGTERM);

  EXPECT_THAT(idle.Await(), IsOwnError("57P01", "shutting_down, not_executed"));
  EXPECT_EQ(WireClient(port()).Exchange(pq::Startup(Parameters())).sqlstate, "57P03");
  EXPECT_THAT(busy.Run("INSERT INTO t VALUES (1)"), Succeeds());
  EXPECT_EQ(busy.Text("COMMIT"), "COMMIT");
  EXPECT_EQ(busy.Await().sqlstate, "57P01");
  EXPECT_THAT(endless.Await().error, HasSubstr("shutting_down"));
  EXPECT_EQ(server().Wait(), 0);
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 1);
}

INSTANTIATE_TEST_SUITE_P(EachMode, PortLossTest, testing::Values("when_needed", "always"),
                         NameOfMode);

using PortOutageTest = PortTest;

TEST_F(PortOutageTest, AnIdleClientOutlivesARestartWithItsSettingsAndStatements) {
  UseOwnCluster();
  StartPort({{"PGKEEL_RECONNECT_MAX_DELAY", "200ms"}, {"PGKEEL_RECONNECT_MIN_DELAY", "100ms"}});
  WireClient client = Connect();
  ASSERT_THAT(client.Run("SET app.x = 'kept'"), Succeeds());
  ASSERT_THAT(client.Exchange(pq::Parse("s", "SHOW app.x") + pq::Sync()), Succeeds());
  const std::string run = pq::Bind("", "s") + pq::Execute("") + pq::Sync();
  ASSERT_TRUE(ComesToLend(server(), 0));

  cluster().Stop();
  ASSERT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_UNHEALTHY));
  const WireAnswer away = client.Exchange(run);
  EXPECT_EQ(away.sqlstate, "55000") << away;
  EXPECT_EQ(away.status, 'I');
  EXPECT_EQ(WireClient(port()).Exchange(pq::Startup(Parameters())).sqlstate, "57P03");

  cluster().Start();
  EXPECT_TRUE(Eventually([&] { return client.Exchange(run).Text() == "kept"; }));
}

TEST_F(PortOutageTest, AClientFollowsAPromotionAndIsToldOfIt) {
  UseOwnCluster();
  const auto standby = cluster().StartStandby();
  StartPort({{"DATABASE_URL", standby->Url()}});
  WireClient client = Connect();
  EXPECT_EQ(client.reported().at("in_hot_standby"), "on");

  standby->Promote();

  EXPECT_EQ(Connect().reported().at("in_hot_standby"), "off");
  EXPECT_THAT(client.Run("CREATE TABLE t ()"), Succeeds());
  EXPECT_EQ(client.reported().at("in_hot_standby"), "off");
}

TEST_F(PortOutageTest, ThirtyTwoPgbenchClientsCrossAPausedSwitchoverWithNoError) {
  UseOwnCluster();
  sql().Exec("CREATE TABLE t (n int)");
  const auto standby = cluster().StartStandby();
  StartPort({{"DATABASE_URL", absl::StrCat("postgresql://postgres@127.0.0.1:", cluster().port(),
                                           ",127.0.0.1:", standby->port(), "/postgres")}});
  const std::string script =
      folder_.Write("script", "BEGIN;\nINSERT INTO t VALUES (1);\nCOMMIT;\n\\sleep 20 ms\n");
  Process pgbench(
      {PostgresProgram("pgbench"), "-n", "-c32", "-t150", "-Mprepared", "-f", script, PortUrl()});
  ASSERT_TRUE(Eventually([&] { return sql().Number("SELECT count(*) FROM t") > 200; }));

  ASSERT_THAT(Pause(server()), Succeeds());
  ASSERT_TRUE(pgbench.Running());
  cluster().Stop();  // which sends the standby all that is left
  standby->Promote();
  ASSERT_THAT(Resume(server()), Succeeds());

  EXPECT_EQ(pgbench.Wait(2min), 0) << pgbench.Err();
  EXPECT_EQ(standby->Connect().Number("SELECT count(*) FROM t"), 32 * 150);
}

}  // namespace
}  // namespace pgkeel::test
