// What follows a client of the port from connection to connection, and what never reaches another.
#include <libpq-fe.h>

#include <array>
#include <deque>
#include <string>

#include "tests/port/port_test.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class PortPoolingTest : public PortTest {
 protected:
  // So that the next message of any client meets a connection that has never had one.
  void ReplaceConnections() {
    ASSERT_TRUE(ComesToLend(server(), 0));
    ASSERT_THAT(ResetPool(server()), Succeeds());
  }
  static std::string RunNamed(const std::string& name,
                              const std::vector<std::string>& values = {}) {
    return pq::Bind("", name, values) + pq::Execute("") + pq::Sync();
  }
};

TEST_F(PortPoolingTest, ManyClientsWithSettingsAndStatementsShareTwoConnections) {
  StartPort({{"POOL_MAX_SIZE", "2"}});
  std::deque<WireClient> clients;
  for (int i = 0; i < 50; ++i) {
    const std::string n = std::to_string(i);
    WireClient& client = clients.emplace_back(Connect({{"app.start", n}}));
    ASSERT_THAT(client.Exchange(pq::Extended("SET app.own = " + n) +
                                pq::Parse("s", "SELECT concat_ws('/', " + n +
                                                   ", current_setting('app.start'), "
                                                   "current_setting('app.own'))") +
                                pq::Sync()),
                Succeeds());
  }
  for (WireClient& client : clients) client.Send(RunNamed("s") + RunNamed("s"));
  for (int i = 0; i < 50; ++i) {
    for (int run = 0; run < 2; ++run)
      EXPECT_EQ(clients[i].Await().Text(), absl::StrCat(i, "/", i, "/", i));
  }
  EXPECT_EQ(Pinned(), 0);
  EXPECT_EQ(Query(server(), "SELECT concat(current_setting('app.own', true))").Text(), "");
}

TEST_F(PortPoolingTest, OutlivesASettingWhoseNameALibraryHasSinceReserved) {
  StartPort();
  WireClient client = Connect();
  for (const char* sql : {"SET plpgsql.bogus = 1", "LOAD 'plpgsql'", "DISCARD ALL", "SELECT 1"})
    EXPECT_THAT(client.Run(sql), Succeeds()) << sql;
}

TEST_F(PortPoolingTest, AStatementThatCannotBeBroughtAlongNeverSeemsToHaveRun) {
  sql().Exec("CREATE TABLE t (n int)");
  StartPort();
  WireClient client = Connect();
  ASSERT_THAT(client.Exchange(pq::Parse("s", "INSERT INTO t VALUES (1)") + pq::Sync()), Succeeds());
  ReplaceConnections();
  ASSERT_EQ(client.Run("BEGIN; SELECT 1 / 0").status, 'E');

  EXPECT_EQ(client.Run("ROLLBACK; EXECUTE s").sqlstate, "26000");
  EXPECT_EQ(client.Text("EXECUTE s"), "INSERT 0 1");
}

TEST_F(PortPoolingTest, AMigrationDoesNotGrowThePool) {
  StartPort({{"POOL_MIN_SIZE", "2"}, {"POOL_MAX_SIZE", "20"}});
  WireClient client = Connect();
  for (int i = 0; i < 15; ++i) {
    ASSERT_THAT(client.Run("CREATE TYPE mood AS ENUM (); DROP TYPE mood"), Succeeds());
    ASSERT_THAT(Query(server(), "SELECT 1"), Succeeds());
  }
  EXPECT_LE(server().Metric(R"(pgkeel_pool_connects_total{result="ok"})").value_or(1e9), 16 * 5);
}

TEST_F(PortPoolingTest, AWarmStatementIsOneRoundTripAndItsResetAnother) {
  StartPort(FixedPool(1, {{"DATABASE_URL", ProxyUrl()}}));
  WireClient client = Connect({{"application_name", "app"}});
  ASSERT_THAT(client.Exchange(pq::Parse("s", "SELECT $1::int") + pq::Sync()), Succeeds());
  ASSERT_TRUE(ComesToLend(server(), 0));
  proxy().ResetCounters();

  for (int i = 0; i < 10; ++i) ASSERT_EQ(client.Exchange(RunNamed("s", {"7"})).Text(), "7");

  EXPECT_LE(proxy().Counters().round_trips, 21);
  EXPECT_EQ(proxy().Count(Direction::kToServer, 'P', "SELECT $1::int"), 0);
}

TEST_F(PortPoolingTest, AChangedResultTypeFailsOnAFreshConnectionToo) {
  sql().Exec("CREATE TABLE t (a int); INSERT INTO t VALUES (1)");
  StartPort();
  WireClient client = Connect();
  ASSERT_THAT(client.Exchange(pq::Parse("s", "SELECT * FROM t") + pq::Parse("", "SELECT * FROM t") +
                              pq::Sync()),
              Succeeds());
  sql().Exec("ALTER TABLE t ALTER a TYPE text");

  for (const std::string name : {"s", "", "s"}) {
    ReplaceConnections();
    const WireAnswer stale = client.Exchange(RunNamed(name));
    EXPECT_EQ(stale.sqlstate, "0A000");
    EXPECT_EQ(stale.messages.at(0).Field('R'), "RevalidateCachedQuery");
  }
  EXPECT_EQ(client.Exchange(pq::Close('S', "s") + pq::Parse("s", "SELECT * FROM t") + RunNamed("s"))
                .Text(),
            "1");
}

TEST_F(PortPoolingTest, AFetchMayBePreparedBeforeItsCursorExists) {
  StartPort();
  WireClient client = Connect();
  ASSERT_THAT(client.Exchange(pq::Parse("f", "FETCH ALL IN c") + pq::Sync()), Succeeds());
  ReplaceConnections();
  ASSERT_THAT(client.Run("BEGIN; DECLARE c CURSOR FOR SELECT 7"), Succeeds());

  EXPECT_EQ(client.Exchange(RunNamed("f")).Text(), "7");
}

TEST_F(PortPoolingTest, ANewParseNeverRunsAnOlderCopyOfItsText) {
  sql().Exec("CREATE SCHEMA first; CREATE TABLE t AS SELECT 'old' AS a");
  StartPort(FixedPool(3));
  const StartupParameters path = {{"search_path", "first, public"}};
  WireClient early = Connect(path);
  WireClient late = Connect(path);
  const std::string prepare = pq::Parse("s", "SELECT a FROM t") + pq::Sync();
  ASSERT_THAT(early.Exchange(pq::Extended("BEGIN") + prepare), Succeeds());
  sql().Exec("CREATE TABLE first.t AS SELECT 'new' AS a");
  ASSERT_THAT(late.Exchange(prepare), Succeeds());
  ASSERT_THAT(early.Run("COMMIT"), Succeeds());
  ASSERT_TRUE(ComesToLend(server(), 0));

  EXPECT_EQ(late.Exchange(RunNamed("s")).Text(), "new");
}

TEST_F(PortPoolingTest, NothingOfOneCallersReachesAnother) {
  sql().Exec(R"(CREATE TABLE t (n int);
    CREATE FUNCTION untidy() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
      PERFORM set_config('work_mem', '77MB', false), pg_advisory_lock(1);
      CREATE TEMP TABLE IF NOT EXISTS kept ();
      EXECUTE 'PREPARE planted AS SELECT 1';
      LISTEN news; RETURN NULL; END$$;
    CREATE TRIGGER untidy AFTER INSERT ON t EXECUTE FUNCTION untidy();
    CREATE FUNCTION folded() RETURNS text IMMUTABLE LANGUAGE plpgsql AS
      $$BEGIN RETURN current_setting('app.tenant'); END$$)");
  StartWithCallers("callers: {a: {stateless_functions: true}}",
                   FixedPool(1, {{"PGKEEL_POSTGRES_LISTEN", "127.0.0.1:0"}}));
  const auto connect = [&](const std::string& caller, const std::string& tenant) {
    Sql session(PortUrl(caller, TokenOf(caller)) + "&options=-capp.tenant%3D" + tenant);
    PQclear(PQprepare(session.handle(), "same", "SELECT folded()", 0, nullptr));
    return session;
  };
  const auto run_same = [](Sql& session) {
    PGresult* result = PQexecPrepared(session.handle(), "same", 0, nullptr, nullptr, nullptr, 0);
    std::string text =
        PQntuples(result) == 1 ? PQgetvalue(result, 0, 0) : PQresultErrorMessage(result);
    PQclear(result);
    return text;
  };
  std::array sessions = {connect("a", "0"), connect("b", "1"), connect("b", "2"),
                         connect("a", "3")};

  for (int turn = 0; turn < 8; ++turn) {
    Sql& session = sessions.at(turn % 4);
    EXPECT_EQ(session.Scalar(R"(SELECT concat(nullif(current_setting('work_mem'), '4MB'),
      to_regclass('kept'), (SELECT max(mode) FROM pg_locks WHERE locktype = 'advisory'),
      (SELECT pg_listening_channels()), (SELECT max(name) FROM pg_prepared_statements)))"),
              "");
    EXPECT_EQ(run_same(session), std::to_string(turn % 4));
    if (turn >= 4) session.Exec("INSERT INTO t VALUES (1)");
  }
}

TEST_F(PortPoolingTest, ListenPinsForAsLongAsTheClientListens) {
  StartPort();
  WireClient client = Connect();
  ASSERT_THAT(client.Run("LISTEN news"), Succeeds());
  EXPECT_THAT(AwaitCall(server(), "LISTEN", v1::CALL_STATE_PINNED).rpc(), "Postgres");
  EXPECT_TRUE(Eventually([&] { return Pinned() == 1; }));

  sql().Exec("NOTIFY news, 'now'");
  const WireMessage notification = client.Next();
  EXPECT_EQ(notification.type, 'A');
  EXPECT_THAT(notification.body, HasSubstr("now"));

  ASSERT_THAT(client.Run("UNLISTEN news"), Succeeds());
  EXPECT_TRUE(ComesToLend(server(), 0));
}

TEST_F(PortPoolingTest, PingsTakeNoConnectionAndSoPassDuringAPause) {
  StartPort();
  WireClient client = Connect();
  ASSERT_THAT(Pause(server()), Succeeds());

  for (const std::string& ping :
       {pq::Simple(""), pq::Simple("-- ping"), pq::Simple("; /* a */ ;"), pq::Sync(),
        pq::Parse("", "") + pq::Bind("", "") + pq::Describe('P', "") + pq::Execute("", 1) +
            pq::Sync(),
        pq::Close('S', "gone") + pq::Sync()}) {
    EXPECT_THAT(client.Exchange(ping), Succeeds());
  }
}

TEST_F(PortPoolingTest, ARoleThatIsRevokedMeanwhileEndsTheSessionAndRunsNothing) {
  const std::string login = cluster().CreateRole();
  const std::string role = cluster().CreateRole();
  sql().Exec("CREATE TABLE t (n int); GRANT ALL ON t TO PUBLIC; GRANT " + role + " TO " + login);
  StartPort({{"DATABASE_URL", cluster().Url({.user = login, .database = database()})}});
  WireClient client = Connect();
  ASSERT_THAT(client.Run("SET ROLE " + role), Succeeds());
  ASSERT_TRUE(ComesToLend(server(), 0));
  sql().Exec("REVOKE " + role + " FROM " + login);

  const std::string insert = "INSERT INTO t VALUES (1)";
  const WireAnswer answer = client.Exchange(pq::Extended(insert) + pq::Sync() + pq::Simple(insert));

  EXPECT_EQ(answer.sqlstate, "42501");
  EXPECT_EQ(answer.status, 0);
  EXPECT_EQ(Connect().Text("SELECT count(*) FROM t"), "0");
}

TEST_F(PortPoolingTest, BothFrontsShareThePoolAndSeeEachOthersSchemaChanges) {
  sql().Exec("CREATE TABLE t AS SELECT 1 AS a; CREATE SCHEMA AUTHORIZATION CURRENT_USER");
  StartPort(FixedPool(2));
  WireClient client = Connect();
  ASSERT_EQ(Query(server(), "SELECT a FROM t").Text(), "1");

  ASSERT_THAT(client.Run("CREATE TABLE t AS SELECT 2 AS a"), Succeeds());
  EXPECT_EQ(Query(server(), "SELECT a FROM t").Text(), "2");

  ASSERT_THAT(client.Run("ALTER DATABASE " + database() + " SET work_mem = '9MB'"), Succeeds());
  EXPECT_EQ(Connect().Text("SHOW work_mem"), "9MB");
  EXPECT_EQ(Query(server(), "SHOW work_mem").Text(), "9MB");
  EXPECT_TRUE(Eventually([&] { return Backends() <= 2; }));
}

TEST_F(PortPoolingTest, ASlowCallShowsTheClientsTimeApartFromTheDatabases) {
  sql().Exec("CREATE TABLE t (n int)");
  StartPort({{"PGKEEL_SLOW_CALL_TIME", "1s"}});
  WireClient unread = Connect();
  WireClient unfed = Connect();
  unread.Send(pq::Simple("SELECT repeat('x', 100000) FROM generate_series(1, 500)"));
  unfed.Send(pq::Simple("COPY t FROM STDIN"));
  ASSERT_EQ(unfed.Next().type, 'G');
  AwaitCall(server(), "repeat", v1::CALL_STATE_WAITING_FOR_CALLER);

  ASSERT_THAT(Connect().Run("SELECT pg_sleep(3)"), Succeeds());
  ASSERT_THAT(unread.Await(), Succeeds());
  ASSERT_THAT(unfed.Exchange(pq::Typed('c', "")), Succeeds());

  ASSERT_TRUE(server().WaitForLog("slow_call", 3));
  for (const LogEvent& slow : server().Events("slow_call")) {
    const auto seconds = [&](const char* field) { return std::stod(slow.fields.at(field)); };
    const bool slept = slow.fields.at("sql").find("pg_sleep") != std::string::npos;
    EXPECT_LE(seconds(slept ? "caller_seconds" : "database_seconds"), seconds("seconds") - 2);
    EXPECT_GE(seconds(slept ? "database_seconds" : "caller_seconds"), 2);
  }
}

TEST_F(PortPoolingTest, StatementsAreListedCountedAndCancelledLikeCalls) {
  StartPort();
  WireClient client = Connect();
  ASSERT_THAT(client.Run("SELECT 'secret' FROM generate_series(1, 3)"), Succeeds());
  ASSERT_FALSE(client.Run("SELECT 1 / 0").ok());
  EXPECT_EQ(server().Metric(R"(pgkeel_calls_total{rpc="Postgres",code="ok"})"), 1);
  EXPECT_EQ(server().Metric(R"(pgkeel_calls_total{rpc="Postgres",code="query_error"})"), 1);
  EXPECT_THAT(ListStatements(server()).response.DebugString(),
              testing::AllOf(HasSubstr("SELECT ? FROM generate_series"), HasSubstr("rows: 3")));

  client.Send(pq::Extended("SELECT pg_sleep($1)", {"60"}) + pq::Sync());
  ASSERT_THAT(CancelCall(server(), AwaitCall(server(), "pg_sleep", v1::CALL_STATE_RUNNING).id()),
              Succeeds());

  EXPECT_THAT(client.Await().error, HasSubstr("An admin cancelled"));
  EXPECT_TRUE(Eventually([&] { return client.Next().type == 0; }));
  EXPECT_TRUE(Eventually([&] { return Running("pg_sleep") == 0; }));
}

}  // namespace
}  // namespace pgkeel::test
