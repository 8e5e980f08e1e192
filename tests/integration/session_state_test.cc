// State that PostgreSQL is asked about, and settings that are carried from connection to
// connection.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <array>
#include <csignal>
#include <deque>
#include <list>
#include <map>
#include <string>
#include <thread>
#include <tuple>
#include <vector>

#include "tests/support/admin_calls.h"
#include "tests/support/pool_watch.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class SessionStateTest : public ServerTest {
 protected:
  static StreamOptions WhenNeeded(const std::map<std::string, std::string>& settings = {}) {
    return PinningOption(v1::PINNING_WHEN_NEEDED, settings);
  }

  // As an ordinary login, which may become the role `tenant_`.
  void StartAsAMember(Variables settings = {}) {
    login_ = cluster().CreateRole();
    tenant_ = cluster().CreateRole();
    sql().Exec("GRANT " + tenant_ + " TO " + login_);
    settings["DATABASE_URL"] = cluster().Url({.user = login_, .database = database()});
    Start(settings);
  }

  void MoveToNewConnections() {
    ASSERT_TRUE(ComesToLend(server(), 0));
    ASSERT_THAT(ResetPool(server()), Succeeds());
  }

  std::string login_;
  std::string tenant_;
};

TEST_F(SessionStateTest, WhatABlockOrAnOddSpellingMakesIsThereInTheNextStep) {
  sql().Exec("CREATE TABLE t AS SELECT 'permanent' AS kind; GRANT ALL ON t TO PUBLIC");
  StartAsAMember();
  const auto dynamic = [](const std::string& command) {
    return "DO $$BEGIN EXECUTE format('" + command + "); END$$";
  };
  for (const v1::Pinning pinning : {v1::PINNING_STICKY, v1::PINNING_WHEN_NEEDED}) {
    for (const auto& [step, look, right] : std::vector<std::array<std::string, 3>>{
             {dynamic("SET ROLE %I', '" + tenant_ + "'"), "SELECT current_user::text", tenant_},
             {dynamic("SET search_path = %I', 'north'"), "SHOW search_path", "north"},
             {dynamic("CREATE TEMP TABLE %I ()', 't'"), "SELECT count(*) FROM t", "0"},
             {R"(CREATE TABLE "pg_temp"."t" ())", "SELECT count(*) FROM t", "0"}}) {
      SessionCall session(server(), PinningOption(pinning));
      ASSERT_THAT(session.Run(step), Succeeds());
      ASSERT_EQ(Query(server(), "TABLE t").Text(), "permanent");
      EXPECT_EQ(session.Text(look), right) << step;
    }
  }
}

TEST_F(SessionStateTest, ALockThatABlockTakesIsHeldEvenIfTheBlockFails) {
  Start();
  for (const char* rest : {"", "PERFORM 1 / 0;"}) {
    SessionCall session(server());
    const std::string block = std::string("DO 'BEGIN PERFORM pg_advisory_lock(1);") + rest + "END'";

    EXPECT_TRUE(session.Run(block).pinned);

    EXPECT_EQ(sql().Scalar("SELECT pg_try_advisory_lock(1)"), "f");
    EXPECT_FALSE(session.Run("DO 'BEGIN PERFORM pg_advisory_unlock(1); END'").pinned);
  }
}

TEST_F(SessionStateTest, SettingsAndClosedCursorsPinNobodyWhenNotNeeded) {
  Start(FixedPool(4));
  std::deque<SessionCall> sessions;
  for (int i = 0; i < 9; ++i) {
    SessionCall& session = sessions.emplace_back(server(), WhenNeeded());
    const StepAnswer set = session.Run("SET app.n = " + std::to_string(i));
    EXPECT_TRUE(set.carried && !set.pinned) << set;
    EXPECT_TRUE(session.Run("DECLARE c NO SCROLL CURSOR WITH HOLD FOR SELECT 1").pinned);
    EXPECT_EQ(session.Text("FETCH 100 FROM c"), "1");
    EXPECT_FALSE(session.Run("CLOSE c").pinned);
  }
  MoveToNewConnections();

  for (int i = 0; i < 9; ++i) EXPECT_EQ(sessions[i].Text("SHOW app.n"), std::to_string(i));
  EXPECT_FALSE(sessions[0].Run("RESET app.n").carried);
  MoveToNewConnections();
  EXPECT_EQ(sessions[0].Text("SHOW app.n"), "");
}

TEST_F(SessionStateTest, CarriedSettingsFollowRollbacksAndResetLeadsToTheStartUpOptions) {
  StartAsAMember();
  SessionCall session(server(), WhenNeeded({{"work_mem", "8192kB"}, {"app.tenant", "start"}}));
  const std::string look =
      "SELECT concat_ws('/', current_setting('work_mem'), current_setting('app.tenant'),"
      " current_user = session_user)";
  for (const auto& [script, right, carried] :
       std::vector<std::tuple<std::string, const char*, bool>>{
           {"DO 'BEGIN END'", "8MB/start/t", false},
           {"BEGIN; SET work_mem = '9MB'; ROLLBACK", "8MB/start/t", false},
           {"BEGIN; SET app.tenant = a; SAVEPOINT s; SET app.tenant = b; ROLLBACK TO s; COMMIT",
            "8MB/a/t", true},
           {"SET ROLE " + tenant_, "8MB/a/f", true},
           {"BEGIN; SELECT 1; ROLLBACK", "8MB/a/f", true},
           {"SELECT set_config('app.tenant', '', false)", "8MB//f", true},
           {"RESET ALL", "8MB/start/f", true},
           {"DO 'BEGIN RESET work_mem; RESET ROLE; END'", "8MB/start/t", false},
           {"SET work_mem = '9MB'", "9MB/start/t", true},
           {"DISCARD ALL", "8MB/start/t", false}}) {
    const StepAnswer answer = session.Script(script);
    EXPECT_TRUE(answer.ok() && !answer.pinned && answer.carried == carried) << script << answer;
    MoveToNewConnections();
    EXPECT_EQ(session.Text(look), right) << script;
  }
}

TEST_F(SessionStateTest, ACarriedTimeLimitAndNameHold) {
  Start();
  SessionCall session(server(), WhenNeeded());
  ASSERT_FALSE(
      session.Script("SET statement_timeout = '300ms'; SET application_name = mine").pinned);
  MoveToNewConnections();

  EXPECT_EQ(session.Text("SHOW statement_timeout"), "300ms");
  EXPECT_EQ(session.Text("SHOW application_name"), "mine");
  EXPECT_THAT(session.Run("SELECT pg_sleep(60)"), FailsWith(kTimeout, kRolledBack));
  EXPECT_FALSE(session.Run("RESET ALL").carried);
}

TEST_F(SessionStateTest, AThousandTenantsShareTenConnectionsUnderRowSecurity) {
  constexpr int kSessions = 1000;
  constexpr int kThreads = 20;
  StartAsAMember(FixedPool(10));
  sql().Exec(R"(CREATE SCHEMA shop; GRANT USAGE ON SCHEMA shop TO PUBLIC;
    CREATE TABLE shop.notes AS SELECT g::text AS tenant FROM generate_series(0, 999) g;
    CREATE INDEX ON shop.notes (tenant);
    ALTER TABLE shop.notes ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON shop.notes TO )" +
             tenant_ + R"( USING (tenant = current_setting('app.tenant'));
    GRANT SELECT ON shop.notes TO )" +
             tenant_ + "; ALTER ROLE " + login_ + " NOINHERIT");
  std::deque<SessionCall> sessions;
  for (int i = 0; i < kSessions; ++i) {
    StreamOptions how = WhenNeeded();
    how.deadline = 10min;
    sessions.emplace_back(server(), how);
  }
  const auto take_turn = [&](int number, int round) {
    const std::string own = std::to_string(number);
    const StepAnswer answer =
        round == 0 ? sessions[number].Script("SET ROLE " + tenant_ +
                                             "; SET search_path = shop; SET app.tenant = " + own)
                   : sessions[number].Run("SELECT string_agg(tenant, ',') FROM notes");
    EXPECT_TRUE(answer.carried && !answer.pinned) << answer;
    EXPECT_EQ(answer.Text(), round == 0 ? "SET" : own);
  };

  std::list<std::jthread> threads;
  for (int first = 0; first < kThreads; ++first) {
    threads.emplace_back([&, first] {
      for (int turn = first; turn < 3 * kSessions && !HasFailure(); turn += kThreads)
        take_turn(turn % kSessions, turn / kSessions);
    });
  }
  threads.clear();

  EXPECT_EQ(server().Metric(R"(pgkeel_sessions{state="pinned"})"), 0);
  EXPECT_TRUE(ComesToLend(server(), 0));
  EXPECT_EQ(Query(server(), "SELECT current_user::text").Text(), login_);
}

TEST_F(SessionStateTest, ARoleWithFewerRightsThanItsLoginIsStillAsked) {
  const std::string role = "lesser_" + database();
  sql().Exec("CREATE ROLE " + role);
  Start({{"DATABASE_URL", cluster().Url({.database = database()})}});
  for (const std::string setting : {"ROLE ", "SESSION AUTHORIZATION "}) {
    SessionCall session(server(), PinningOption(v1::PINNING_WHEN_NEEDED));
    for (const std::string& code : {"SET " + setting + role + ";", std::string()}) {
      const StepAnswer answer = session.Run("DO 'BEGIN " + code + " END'");
      EXPECT_TRUE(answer.ok() && answer.carried && !answer.pinned) << answer;
    }
    EXPECT_EQ(session.Text("SELECT current_user::text"), role);
    ASSERT_TRUE(session.Run("SELECT pg_advisory_lock(1)").pinned);
    EXPECT_EQ(session.Text("SELECT current_user::text"), role);
    EXPECT_THAT(session.Close(), Succeeds());
  }
}

TEST_F(SessionStateTest, ARoleThatIsRevokedEndsItsSessionAndRunsNothing) {
  sql().Exec("CREATE TABLE t (n int); GRANT ALL ON t TO PUBLIC");
  StartAsAMember();
  SessionCall session(server(), WhenNeeded());
  ASSERT_TRUE(session.Run("SET ROLE " + tenant_).carried);
  sql().Exec("REVOKE " + tenant_ + " FROM " + login_);

  session.Send(StatementStep("INSERT INTO t VALUES (1)"));
  session.Send(StatementStep("INSERT INTO t VALUES (2)"));

  const StepAnswer answer = session.Await();
  EXPECT_THAT(answer, FailsWith(v1::FAILURE_CODE_PERMISSION_DENIED, kNotExecuted));
  EXPECT_THAT(answer.failure.message(), HasSubstr("settings cannot be applied"));
  EXPECT_THAT(session.Finish(), FailsWith(v1::FAILURE_CODE_PERMISSION_DENIED, kNotExecuted));
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);
}

TEST_F(SessionStateTest, AQuestionThatFailsPins) {
  sql().Exec("REVOKE EXECUTE ON FUNCTION pg_lock_status() FROM PUBLIC");
  StartAsAMember();
  SessionCall session(server(), WhenNeeded());

  EXPECT_FALSE(session.Run("SELECT 1").pinned);
  const StepAnswer answer = session.Run("DO 'BEGIN END'");

  EXPECT_TRUE(answer.ok() && answer.pinned) << answer;
  sql().Exec("GRANT EXECUTE ON FUNCTION pg_lock_status() TO PUBLIC");
  EXPECT_FALSE(session.Run("SELECT 1").pinned);
}

TEST_F(SessionStateTest, AlwaysPinsFromTheFirstStatement) {
  Start();
  SessionCall session(server(), PinningOption(v1::PINNING_ALWAYS, {{"app.x", "start"}}));

  EXPECT_TRUE(session.Run("SELECT 1").pinned);
  EXPECT_TRUE(session.Run("DISCARD ALL").pinned);
  EXPECT_EQ(session.Text("SHOW app.x"), "start");
}

TEST_F(SessionStateTest, ASessionThatCarriesSettingsIsNeverAskedToReopen) {
  Start({{"PGKEEL_SHUTDOWN_TIMEOUT", "3s"}});
  SessionCall session(server(), WhenNeeded());
  ASSERT_TRUE(session.Run("SET app.x = 'a'").carried);
  SessionCall empty_handed(server(), WhenNeeded());
  ASSERT_THAT(empty_handed.Run("SELECT 1"), Succeeds());

  server().Signal(SIGTERM);

  EXPECT_TRUE(empty_handed.Finish().failure.reopen_session());
  EXPECT_EQ(session.Text("SHOW app.x"), "a");
  const Ending ending = session.Finish();
  EXPECT_THAT(ending, FailsWith(kShuttingDown, kNotExecuted));
  EXPECT_FALSE(ending.failure.reopen_session() || ending.failure.retryable());
}

TEST_F(SessionStateTest, PinsThatFillThePoolAreNamed) {
  Start(FixedPool(3));
  SessionCall setter(server());
  SessionCall locker(server(), WhenNeeded());
  ASSERT_TRUE(setter.Run("SET app.x = 'a'").pinned);
  ASSERT_TRUE(locker.Run("SELECT pg_advisory_lock(1)").pinned);

  const StepAnswer refused = SessionCall(server()).Run(Within(100ms, StatementStep("BEGIN")));

  EXPECT_THAT(refused.failure.message(), HasSubstr("advisory lock (1)"));
  EXPECT_THAT(refused.failure.suggestion(), HasSubstr("when_needed"));
  const v1::CallReport report = AwaitCall(server(), "advisory", v1::CALL_STATE_PINNED);
  EXPECT_THAT(report.pin_reasons(), testing::ElementsAre("advisory lock"));
  EXPECT_FALSE(report.pin_avoidable());
  EXPECT_TRUE(AwaitCall(server(), "app", v1::CALL_STATE_PINNED).pin_avoidable());
}

TEST_F(SessionStateTest, StateThatIsFoundOnTheLastConnectionIsNeverTakenSilently) {
  Start(FixedPool(2));
  SessionCall open(server());
  ASSERT_THAT(open.Run("BEGIN"), Succeeds());
  SessionCall session(server());
  ASSERT_TRUE(session.Run("DO 'BEGIN PERFORM pg_advisory_lock(1); END'").pinned);

  EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());

  const Ending ending = session.Finish();
  EXPECT_THAT(ending, FailsWith(kPoolExhausted, kNotExecuted));
  EXPECT_THAT(ending.failure.message(), HasSubstr("are gone"));
}

}  // namespace
}  // namespace pgkeel::test
