// SIGHUP reads the env file again.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <list>
#include <string>

#include "tests/support/multi_calls.h"
#include "tests/support/pool_watch.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::HasSubstr;
using testing::Not;

class ReloadTest : public ServerTest {
 protected:
  void StartWithFile(const std::string& text, const Variables& environment = {}) {
    Start(environment, {.arguments = {"--env-file", folder_.Write("env", text)}});
  }

  std::string Reload(const std::string& text, const std::string& event = "config_reloaded") {
    const int before = static_cast<int>(server().Events(event).size());
    folder_.Write("env", text);
    server().Signal(SIGHUP);
    return server().WaitForLog(event, before + 1) ? server().Events(event).back().message : "";
  }

  TempDir folder_;
};

TEST_F(ReloadTest, ThePoolGrowsAndShrinksWithoutHarmingACall) {
  StartWithFile("POOL_MIN_SIZE=1\nPOOL_MAX_SIZE=2\n");
  std::list<Txn> open;
  ASSERT_EQ(open.emplace_back(server()).Text("SELECT 1"), "1");

  EXPECT_THAT(Reload("POOL_MIN_SIZE=5\nPOOL_MAX_SIZE=6\n"), HasSubstr("POOL_MAX_SIZE=6"));
  EXPECT_TRUE(Eventually([&] { return server().Health().pool().total_connections() == 5; }));
  for (int i = 0; i < 3; ++i) ASSERT_EQ(open.emplace_back(server()).Text("SELECT 1"), "1");

  EXPECT_THAT(Reload("POOL_MIN_SIZE=1\nPOOL_MAX_SIZE=1\n"), HasSubstr("POOL_MAX_SIZE=1"));
  EXPECT_TRUE(Eventually([&] { return server().Health().pool().total_connections() == 4; }));
  for (Txn& txn : open) EXPECT_THAT(txn.Commit(), Succeeds());
  EXPECT_TRUE(Eventually([&] { return Backends() == 1; }));
  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
  EXPECT_EQ(server().Metric("pgkeel_pool_max_connections"), 1);
  EXPECT_EQ(server().Health().state(), v1::LIFECYCLE_STATE_HEALTHY);

  // Those that it closed are not owed to it once there is room again.
  const std::string opened = R"(pgkeel_pool_connects_total{result="ok"})";
  const std::optional<double> before = server().Metric(opened);
  Reload("POOL_MIN_SIZE=1\nPOOL_MAX_SIZE=6\n");
  EXPECT_FALSE(Eventually([&] { return server().Metric(opened) != before; }, 500ms));
}

TEST_F(ReloadTest, APoolThatShrinksBelowItsPinsKeepsAConnectionForShortCalls) {
  StartWithFile("POOL_MAX_SIZE=10\n");
  std::list<SessionCall> pinned;
  for (int i = 0; i < 4; ++i) ASSERT_TRUE(pinned.emplace_back(server()).Run(PinStep()).pinned);

  Reload("POOL_MAX_SIZE=4\n");

  for (int i = 0; i < 3; ++i) EXPECT_THAT(Query(server(), "SELECT 1", {}, 5s), Succeeds());
  EXPECT_THAT(SessionCall(server()).Run(Within(100ms, StatementStep("BEGIN"))),
              FailsWith(kPoolExhausted, kNotExecuted));
  for (SessionCall& session : pinned) EXPECT_THAT(session.Run("SELECT 1"), Succeeds());
  pinned.pop_back();
  EXPECT_TRUE(Eventually([&] { return Backends() == 4; }));
  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
}

TEST_F(ReloadTest, PostgresNeverEndsASilentTransactionBeforeItsLimit) {
  const std::string seconds =
      "SELECT setting::int / 1000 FROM pg_settings WHERE name = "
      "'idle_in_transaction_session_timeout'";
  StartWithFile("PGKEEL_TRANSACTION_IDLE_TIMEOUT=5m\n");
  EXPECT_EQ(Txn(server()).Text(seconds), "600");
  ASSERT_TRUE(ComesToLend(server(), 0));

  Reload("PGKEEL_TRANSACTION_IDLE_TIMEOUT=8m\n");
  EXPECT_EQ(Txn(server()).Text(seconds), "960");

  Reload("PGKEEL_TRANSACTION_IDLE_TIMEOUT=8m\nPGKEEL_IDLE_IN_TRANSACTION_TIMEOUT=2m\n");
  EXPECT_EQ(Txn(server()).Text(seconds), "120");
  ASSERT_THAT(server().Events("configuration"), testing::SizeIs(1));
  EXPECT_THAT(server().Events("configuration")[0].message, HasSubstr("unset the first"));
}

TEST_F(ReloadTest, AConnectionThatIsOpeningDuringAReloadIsNotKept) {
  StartWithFile("", FixedPool(1, {{"DATABASE_URL", ProxyUrl()}, {"PGKEEL_CONNECT_TIMEOUT", "1m"}}));
  proxy().FreezeNew();

  Reload("PGKEEL_IDLE_IN_TRANSACTION_TIMEOUT=8m\n");
  Reload("PGKEEL_IDLE_IN_TRANSACTION_TIMEOUT=2m\n");
  proxy().Thaw();

  EXPECT_EQ(Txn(server()).Text("SHOW idle_in_transaction_session_timeout"), "2min");
}

TEST_F(ReloadTest, TimeLimitsAndTheLogLevelApplyToTheNextCall) {
  StartWithFile("PGKEEL_MAX_TIMEOUT=3s\n");
  const auto limit = [&] {
    return ToChrono(Query(server(), "SELECT 1", {}, 1min).response.info().statement_timeout());
  };
  ASSERT_LT(limit(), 3s);

  Reload("PGKEEL_MAX_TIMEOUT=50s\nPGKEEL_LOG_LEVEL=debug\n");

  EXPECT_GT(limit(), 30s);
  EXPECT_TRUE(server().WaitForLog("connection_acquired"));
  // The old cap is still in each connection's baseline, and must not pass for a session's own
  // limit.
  SessionCall session(server());
  ASSERT_THAT(session.Script("SET work_mem = '5MB'; RESET statement_timeout"), Succeeds());
  EXPECT_EQ(session.Text("SELECT current_setting('statement_timeout')::interval > '30s'"), "true");
}

TEST_F(ReloadTest, TheRestAreNamedWithoutTheirValuesAndTheEnvironmentStillWins) {
  StartWithFile("PGPASSWORD=first\n", {{"POOL_MAX_SIZE", "3"}});

  const std::string said =
      Reload("PGPASSWORD=hunter2\nPGKEEL_SEARCH_PATH=other\nPOOL_MAX_SIZE=9\nPOOL_MAX_WAITERS=5\n",
             "restart_needed");

  EXPECT_THAT(said, AllOf(HasSubstr("PGKEEL_SEARCH_PATH, PGPASSWORD, POOL_MAX_WAITERS"),
                          Not(HasSubstr("POOL_MAX_SIZE"))));
  EXPECT_THAT(server().Log(), Not(HasSubstr("hunter2")));
  EXPECT_THAT(Query(server(), "SHOW search_path").Text(), Not(HasSubstr("other")));
  EXPECT_EQ(server().Health().pool().max_connections(), 3U);
}

TEST_F(ReloadTest, ABadFileChangesNothing) {
  StartWithFile("POOL_MAX_SIZE=4\n");

  EXPECT_THAT(Reload("POOL_MAX_SIZE=7\nPGKEEL_MAX_TIMEOUT=soon\n", "config_reload_failed"),
              HasSubstr("PGKEEL_MAX_TIMEOUT"));
  EXPECT_THAT(Reload("POOL_MAX_SIZE=7\nPOOL_MIN_SIZE=8\n", "config_reload_failed"),
              HasSubstr("exceeds"));
  EXPECT_THAT(Reload(std::string("POOL_MAX_SIZE=7\n\0\xff\n", 19), "config_reload_failed"),
              HasSubstr("--env-file"));

  EXPECT_EQ(server().Health().pool().max_connections(), 4U);
  EXPECT_EQ(server().Metric(R"(pgkeel_config_reloads_total{result="failed"})"), 3);
  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
}

}  // namespace
}  // namespace pgkeel::test
