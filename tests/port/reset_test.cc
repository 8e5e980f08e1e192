// The reset between leases of one caller with the same settings. It is prepared, leaves those
// settings in force and may put its scan off, and none of that may show.
#include <string>
#include <vector>

#include "tests/port/port_test.h"

namespace pgkeel::test {
namespace {

// With no function that could make it suspect, so that it counts as one more plain statement.
constexpr const char* kSessionView = R"(CREATE VIEW session AS SELECT concat_ws(' ', current_user,
  session_user, current_setting('application_name'), current_setting('search_path'),
  current_setting('TimeZone'), current_setting('client_encoding'), current_setting('work_mem'),
  current_setting('statement_timeout'), current_setting('transaction_read_only'),
  nullif(current_setting('app.tenant', true), ''), to_regclass('pg_temp.scratch'),
  (SELECT count(*) FROM pg_listening_channels()), (SELECT count(*) FROM pg_cursors WHERE is_holdable),
  (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())))";

class PortResetTest : public PortTest {
 protected:
  void SetUp() override {
    sql().Exec(kSessionView);
    StartPort(FixedPool(1, {{"DATABASE_URL", ProxyUrl()}}));
  }

  static void MakeARun(WireClient& client) {
    for (int i = 0; i < 8; ++i) ASSERT_EQ(client.Text("SELECT 1"), "1");
  }

  // A statement that looks innocent, and runs this code.
  std::string Hiding(const std::string& code) {
    const std::string name = absl::StrCat("hidden", ++views_);
    sql().Exec(absl::StrCat("CREATE FUNCTION ", name,
                            "() RETURNS int LANGUAGE plpgsql AS $f$BEGIN ", code,
                            "; RETURN 1; END$f$; CREATE VIEW ", name, " AS SELECT ", name, "()"));
    return "SELECT * FROM " + name;
  }

  const StartupParameters own_ = {
      {"application_name", "shop"}, {"app.tenant", "7"}, {"TimeZone", "Asia/Tokyo"}};

 private:
  int views_ = 0;
};

TEST_F(PortResetTest, InARunNeitherTheSettingsNorTheResetAreParsedAgain) {
  WireClient client = Connect(own_);
  MakeARun(client);
  proxy().ResetCounters();

  MakeARun(client);

  // An idle second, on a slow machine, ends a run.
  EXPECT_LE(proxy().Count(Direction::kToServer, 'P', "set_config"), 4);
  EXPECT_GE(proxy().Count(Direction::kToServer, 'B', "pgkeel reset"), 6 * 4);
}

TEST_F(PortResetTest, InARunAStatementAndItsResetAreOneRoundTrip) {
  WireClient client = Connect(own_);
  MakeARun(client);
  ASSERT_TRUE(ComesToLend(server(), 0));
  proxy().ResetCounters();

  for (int i = 0; i < 5; ++i) MakeARun(client);

  EXPECT_LT(proxy().Counters().round_trips, 60);
}

TEST_F(PortResetTest, AFailureOrACancelInARunDisturbsNoLaterStatement) {
  WireClient client = Connect(own_);
  const std::string before = client.Text("SELECT * FROM session");
  for (const std::string& failing :
       {pq::Simple("SELECT 1 / 0"), pq::Extended("SELECT * FROM absent") + pq::Sync(),
        pq::Simple(Hiding("PERFORM pg_advisory_lock(7), pg_cancel_backend(pg_backend_pid()), "
                          "pg_sleep(60)"))}) {
    MakeARun(client);
    const WireAnswer failed = client.Exchange(failing);
    EXPECT_FALSE(failed.ok());
    EXPECT_EQ(failed.status, 'I');
    EXPECT_EQ(client.Text("SELECT * FROM session"), before);
  }
}

TEST_F(PortResetTest, AClientThatLeavesMidStatementInARunLeavesNothing) {
  const std::string sleeping = Hiding("PERFORM pg_advisory_lock(7), pg_sleep(60)");
  WireClient client = Connect(own_);
  const std::string before = client.Text("SELECT * FROM session");
  {
    WireClient leaving = Connect(own_);
    MakeARun(leaving);
    leaving.Send(pq::Simple(sleeping));
    AwaitCall(server(), "hidden", v1::CALL_STATE_RUNNING);
  }
  EXPECT_EQ(client.Text("SELECT * FROM session"), before);
}

TEST_F(PortResetTest, NoHiddenStateReachesTheNextClientWhateverItsSettings) {
  const std::string role = cluster().CreateRole();
  WireClient untidy = Connect(own_);
  WireClient alike = Connect(own_);
  WireClient other = Connect();
  const std::string alikes = alike.Text("SELECT * FROM session");
  const std::string others = other.Text("SELECT * FROM session");
  ASSERT_THAT(alikes, testing::HasSubstr("shop"));
  ASSERT_THAT(others, testing::Not(testing::HasSubstr("Tokyo")));

  for (const std::string& code : std::vector<std::string>{
           "PERFORM set_config('search_path', '', false)", "SET app.tenant = 8", "RESET ALL",
           "SET statement_timeout = 0", "SET client_encoding = 'LATIN1'", "SET work_mem = '77MB'",
           "SET default_transaction_read_only = on", "SET ROLE " + role,
           "SET SESSION AUTHORIZATION " + role, "LISTEN news", "PERFORM pg_advisory_lock(7)",
           "EXECUTE 'DECLARE c CURSOR WITH HOLD FOR SELECT 1'", "CREATE TEMP TABLE scratch ()",
           "DEALLOCATE ALL; SET work_mem = '77MB'"}) {
    const std::string hiding = Hiding(code);
    for (const bool is_alike : {true, false}) {
      MakeARun(untidy);
      ASSERT_EQ(untidy.Text(hiding), "1") << code;
      EXPECT_EQ((is_alike ? alike : other).Text("SELECT * FROM session"),
                is_alike ? alikes : others)
          << code;
    }
  }
}

TEST_F(PortResetTest, NoClientMeetsAStatementThatAnothersTriggerPrepared) {
  const std::string planting = Hiding("EXECUTE 'PREPARE planted AS SELECT 666'");
  const std::string run = pq::Bind("", "planted") + pq::Execute("") + pq::Sync();
  const std::string listing = "SELECT count(*) FROM pg_prepared_statements";
  WireClient untidy = Connect(own_);
  const auto after_planting = [&](const std::string& messages, int flights = 1) {
    WireClient client = Connect(own_);
    EXPECT_THAT(untidy.Run("DISCARD ALL"), Succeeds());
    MakeARun(untidy);
    EXPECT_EQ(untidy.Text(planting), "1");
    client.Send(messages);
    while (--flights > 0) client.Await();
    return client.Await();
  };

  EXPECT_EQ(after_planting(pq::Simple("EXECUTE planted")).sqlstate, "26000");
  EXPECT_EQ(after_planting(run).sqlstate, "26000");
  EXPECT_EQ(after_planting(pq::Simple(listing)).Text(), "0");
  EXPECT_EQ(after_planting(pq::Simple("BEGIN") + pq::Simple(listing), 2).Text(), "0");
  EXPECT_EQ(after_planting(pq::Simple("SELECT 1") + pq::Simple(listing), 2).Text(), "0");
  EXPECT_EQ(after_planting(pq::Extended("SELECT 1") + run).sqlstate, "26000");
  EXPECT_EQ(after_planting(pq::Parse("planted", "SELECT 2") + run).Text(), "2");
}

TEST_F(PortResetTest, AForgedResetFoolsNoOtherContext) {
  const std::string forging = Hiding(R"(
    DEALLOCATE "pgkeel reset a"; EXECUTE 'PREPARE "pgkeel reset a" AS SELECT';
    SET work_mem = '77MB')");
  WireClient forger = Connect(own_);
  WireClient other = Connect();
  const std::string others = other.Text("SELECT * FROM session");
  ASSERT_TRUE(Eventually([&] {
    MakeARun(forger);
    return forger.Run(forging).sqlstate.empty();
  }));

  EXPECT_EQ(other.Text("SELECT * FROM session"), others);
}

TEST_F(PortResetTest, AClientMayUseTheNamesOfTheResetsStatements) {
  WireClient client = Connect(own_);
  const std::string run = pq::Bind("", "pgkeel reset a") + pq::Execute("") + pq::Sync();
  MakeARun(client);
  EXPECT_EQ(client.Exchange(run).sqlstate, "26000");
  ASSERT_THAT(client.Exchange(pq::Parse("pgkeel reset a", "SELECT 2") + pq::Sync()), Succeeds());
  const std::string before = client.Text("SELECT * FROM session");
  const std::string hiding = Hiding("SET work_mem = '77MB'");

  for (int i = 0; i < 8; ++i) {
    EXPECT_EQ(client.Exchange(run).Text(), "2");
    EXPECT_EQ(client.Text(hiding), "1");
    EXPECT_EQ(client.Text("SELECT * FROM session"), before);
  }
}

TEST_F(PortResetTest, ASeedThatATriggerSetIsNotTheNextClients) {
  const std::string seeding = Hiding("PERFORM setseed(0.5)");
  WireClient client = Connect(own_);
  MakeARun(client);
  std::vector<std::string> drawn;
  for (int i = 0; i < 2; ++i) {
    ASSERT_EQ(client.Text(seeding), "1");
    drawn.push_back(client.Text("SELECT random()"));
  }
  EXPECT_NE(drawn[0], drawn[1]);
}

}  // namespace
}  // namespace pgkeel::test
