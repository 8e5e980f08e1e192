// The PostgreSQL port never hangs: its time limits and cancels.
#include <string>

#include "tests/port/port_test.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

using PortTimeTest = PortModesTest;

TEST_P(PortTimeTest, AClientsOwnLimitReplacesTheDefaultAndReadsBackAsSet) {
  StartInMode({{"PGKEEL_MAX_STREAM_TIMEOUT", "1s"}});
  WireClient client = Connect();
  EXPECT_EQ(client.Run("SELECT pg_sleep(30)").sqlstate, "57014");

  EXPECT_THAT(client.Run("SET statement_timeout = 0; SELECT pg_sleep(1.5)"), Succeeds());
  EXPECT_EQ(client.Text("SHOW statement_timeout"), "0");
  EXPECT_THAT(client.Run("SELECT pg_sleep(1.5)"), Succeeds());

  ASSERT_THAT(client.Run("RESET statement_timeout"), Succeeds());
  EXPECT_EQ(client.Text("SHOW statement_timeout"), "1s");
  EXPECT_THAT(
      client.Exchange(pq::Extended("BEGIN") +
                      pq::Extended("SELECT set_config($1, '1min', true)", {"statement_timeout"}) +
                      pq::Extended("SELECT pg_sleep(1.5)") + pq::Extended("COMMIT") + pq::Sync()),
      Succeeds());
  EXPECT_EQ(client.Run("SELECT pg_sleep(30)").sqlstate, "57014");
}

TEST_P(PortTimeTest, ARolesLowerLimitHolds) {
  sql().Exec("ALTER DATABASE " + database() + " SET statement_timeout = '7s'");
  StartInMode();
  EXPECT_EQ(Connect().Text("SHOW statement_timeout"), "7s");
}

TEST_P(PortTimeTest, NoClientLiftsALimitOfTheCallersFile) {
  StartPort({}, "max_timeout: 1s, transaction_idle_timeout: 500ms, pinning: " + GetParam());
  WireClient client =
      Connect({{"statement_timeout", "0"}, {"idle_in_transaction_session_timeout", "0"}});

  const WireAnswer cut = client.Run("SELECT pg_sleep(30)");
  EXPECT_THAT(cut, IsOwnError("57014", "timeout, rolled_back"));
  EXPECT_THAT(cut.error, HasSubstr("max_timeout"));

  ASSERT_EQ(client.Run("BEGIN").status, 'T');
  const WireAnswer ended = client.Await();
  EXPECT_EQ(ended.sqlstate, "25P03");
  EXPECT_THAT(ended.error, HasSubstr("transaction_idle_timeout"));
  EXPECT_TRUE(ComesToLend(server(), 0));
}

TEST_P(PortTimeTest, WorkThatIsCutAfterItsOwnCommitIsNotCalledRolledBack) {
  sql().Exec(
      "CREATE TABLE t (n int); CREATE PROCEDURE p() LANGUAGE plpgsql AS "
      "$$BEGIN INSERT INTO t VALUES (1); COMMIT; PERFORM pg_sleep(30); END$$");
  StartPort({}, "max_timeout: 1s, pinning: " + GetParam());
  WireClient client = Connect({{"statement_timeout", "0"}});

  for (const char* work :
       {"BEGIN; INSERT INTO t VALUES (1); COMMIT; SELECT pg_sleep(30)", "CALL p()"})
    EXPECT_THAT(client.Run(work), IsOwnError("08007", "timeout, unknown")) << work;
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 2);
  EXPECT_THAT(client.Run("INSERT INTO t VALUES (1); SELECT pg_sleep(30)"),
              IsOwnError("57014", "timeout, rolled_back"));
}

TEST_P(PortTimeTest, SilenceEndsATransactionAndAFlightThatIsNeverSynced) {
  sql().Exec("CREATE TABLE t (n int)");
  StartInMode({{"PGKEEL_MAX_STREAM_TIMEOUT", "1s"}});
  WireClient in_block = Connect();
  WireClient unsynced = Connect();

  ASSERT_EQ(in_block.Run("BEGIN; INSERT INTO t VALUES (1)").status, 'T');
  unsynced.Send(pq::Extended("INSERT INTO t VALUES (2)"));

  EXPECT_EQ(in_block.Await().sqlstate, "25P03");
  EXPECT_EQ(unsynced.Await().sqlstate, "25P03");
  EXPECT_TRUE(ComesToLend(server(), 0));
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);
}

TEST_P(PortTimeTest, AFrozenDatabaseIsAnsweredInTime) {
  StartInMode({{"DATABASE_URL", ProxyUrl()}});
  WireClient alone = Connect({{"statement_timeout", "1s"}});
  WireClient in_block = Connect();
  ASSERT_EQ(in_block.Run("BEGIN; SET LOCAL statement_timeout = 500").status, 'T');
  ASSERT_THAT(alone.Run("SELECT 1"), Succeeds());
  ASSERT_TRUE(ComesToLend(server(), pools() ? 1 : 2));
  proxy().Freeze();

  const Stopwatch watch;
  in_block.Send(pq::Simple("SELECT 1"));
  EXPECT_THAT(alone.Run("SELECT 1"), IsOwnError("08007", "timeout, unknown"));
  EXPECT_THAT(in_block.Await(), IsOwnError("57014", "timeout, rolled_back"));
  EXPECT_EQ(in_block.Await().sqlstate, "08006");
  EXPECT_LT(watch.Elapsed(), 10s);

  proxy().Thaw();
  EXPECT_TRUE(!pools() || Eventually([&] { return alone.Run("SELECT 1").ok(); }));
}

TEST_P(PortTimeTest, AFullPoolIsAnOrdinaryErrorAndABeginThatItRefusedRunsNothing) {
  sql().Exec("CREATE TABLE t (n int)");
  StartInMode(FixedPool(1, {{"POOL_TIMEOUT", "1500ms"}}));
  WireClient limited = Connect({{"statement_timeout", "700"}});
  WireClient client = Connect({{"statement_timeout", "0"}});
  WireClient holder = Connect();
  ASSERT_EQ(holder.Run("BEGIN").status, 'T');

  const WireAnswer refused = limited.Exchange(pq::Extended("SELECT 1") + pq::Sync());
  EXPECT_THAT(refused, IsOwnError("55000", "pool_exhausted, not_executed"));
  EXPECT_THAT(refused.error, HasSubstr("statement_timeout"));
  EXPECT_NE(refused.messages.at(0).Field('H'), "");
  EXPECT_EQ(refused.status, 'I');
  EXPECT_EQ(WireClient(port()).Exchange(pq::Startup(Parameters())).sqlstate, "53300");

  const WireAnswer begun = client.Run("BEGIN");
  EXPECT_THAT(begun.error, HasSubstr("POOL_TIMEOUT"));
  EXPECT_EQ(begun.status, 'E');
  holder.Hangup();
  EXPECT_EQ(client.Run("INSERT INTO t VALUES (1)").sqlstate, "25P02");
  EXPECT_EQ(client.Exchange(pq::Extended("COMMIT") + pq::Sync()).Text(), "ROLLBACK");
  EXPECT_EQ(client.Text("SELECT count(*) FROM t"), "0");
}

TEST_P(PortTimeTest, ACancelReachesItsStatementWhetherItRunsOrWaits) {
  StartInMode(FixedPool(1));
  WireClient running = Connect();
  WireClient waiting = Connect();
  running.Send(pq::Simple("SELECT pg_sleep(60)"));
  ASSERT_TRUE(ComeToWaitFor(sql(), "PgSleep"));
  waiting.Send(pq::Simple("SELECT 2"));
  ASSERT_TRUE(Eventually([&] { return server().Metric("pgkeel_pool_waiters") == 1; }));

  waiting.Cancel();
  EXPECT_THAT(waiting.Await(), IsOwnError("57014", "cancelled, not_executed"));
  EXPECT_EQ(Running("pg_sleep"), 1);

  std::string wrong = running.key();
  wrong.back() ^= 1;
  WireClient(port()).Exchange(pq::Opening(pq::Int32(80877102) + wrong));
  EXPECT_EQ(server().Metric(R"(pgkeel_postgres_cancels_total{result="unknown"})"), 1);
  EXPECT_EQ(Running("pg_sleep"), 1);

  running.Cancel();
  EXPECT_EQ(running.Await().error, "canceling statement due to user request");
  running.Cancel();
  EXPECT_THAT(running.Run("SELECT pg_sleep(0.2)"), Succeeds());
}

TEST_P(PortTimeTest, ALateCancelReachesNeitherAStrangerNorALaterStatement) {
  StartInMode(FixedPool(1, {{"DATABASE_URL", ProxyUrl()}}));
  WireClient client = Connect();
  WireClient stranger = Connect();
  proxy().DelayCancels(400ms);

  for (WireClient* next : {&client, &stranger}) {
    sql().Exec("SELECT pg_advisory_lock(1)");
    client.Send(pq::Simple("SELECT pg_advisory_xact_lock(1)"));
    ASSERT_TRUE(ComeToWaitFor(sql(), "advisory"));
    client.Cancel();
    sql().Exec("SELECT pg_advisory_unlock(1)");
    client.Await();
    if (next == &stranger) client.Hangup();
    EXPECT_THAT(next->Run("SELECT pg_sleep(0.8)"), Succeeds());
  }
}

TEST_P(PortTimeTest, AClientThatGoesAwayFreesItsConnectionAndCommitsNoHalf) {
  sql().Exec("CREATE TABLE t (n int)");
  StartInMode();
  const std::string insert = "INSERT INTO t VALUES (1)";
  for (const std::string& last :
       {pq::Simple(insert + "; SELECT pg_sleep(60)"), pq::Extended(insert) + pq::Flush(),
        pq::Simple("COPY t FROM STDIN") + pq::Typed('d', "1\n"), pq::Simple("BEGIN; " + insert),
        pq::Extended(insert) + pq::Bind("", "", {std::string(200'000, '1')}).substr(0, 100'000)}) {
    WireClient client = Connect();
    client.Send(last);
    ASSERT_TRUE(Eventually([&] {
      return sql().Number("SELECT count(*) FROM pg_locks WHERE relation = 't'::regclass") > 0;
    }));
    client.Hangup();
    EXPECT_TRUE(ComesToLend(server(), 0));
    sql().Exec("BEGIN; SET LOCAL lock_timeout = '20s'; LOCK t; COMMIT");
  }
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);

  Connect().Send(pq::Simple(insert) + pq::Typed('X', ""));
  EXPECT_TRUE(Eventually([&] { return sql().Number("SELECT count(*) FROM t") == 1; }));
  EXPECT_EQ(server().Health().state(), v1::LIFECYCLE_STATE_HEALTHY);
}

INSTANTIATE_TEST_SUITE_P(EachMode, PortTimeTest, testing::Values("when_needed", "always"),
                         NameOfMode);

}  // namespace
}  // namespace pgkeel::test
