// When a Session keeps its connection, and when it gives it back.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <thread>
#include <vector>

#include "tests/support/pool_watch.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

constexpr const char* kStateOfTheBackend =
    "SELECT concat(nullif(current_setting('app.x', true), ''), to_regclass('scratch'),"
    " nullif(current_user, session_user),"
    " (SELECT min(name) FROM pg_prepared_statements WHERE from_sql),"
    " (SELECT min(name) FROM pg_cursors WHERE is_holdable),"
    " (SELECT min(mode) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()))";

using SessionPinningTest = ServerTest;

TEST_F(SessionPinningTest, EachKindOfStatePinsUntilDiscardAll) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"SET app.x = 'a'", "a"},
      {"/* first */ set SESSION \"app.x\" TO b", "b"},
      {"SET ROLE pg_monitor", "pg_monitor"},
      {"SET SESSION AUTHORIZATION pg_monitor", ""},
      {"SELECT set_config('app.x', 'c', false)", "c"},
      {"SELECT pg_catalog.\"set_config\"('app.x', concat('d', ''), 1 = 2)", "d"},
      {"SELECT pg_advisory_lock(1)", "ExclusiveLock"},
      {"SELECT PG_TRY_ADVISORY_LOCK(1, 2)", "ExclusiveLock"},
      {"SELECT * FROM pg_advisory_lock_shared(1)", "ShareLock"},
      {"SELECT 1 WHERE pg_try_advisory_lock_shared(1)", "ShareLock"},
      {"SELECT /*" + std::string(40'000, 'x') + "*/ pg_advisory_lock(1)", "ExclusiveLock"},
      {"DO $$BEGIN PERFORM pg_advisory_lock(1); END$$", "ExclusiveLock"},
      {"CREATE TEMP TABLE scratch ()", "scratch"},
      {"CREATE GLOBAL TEMPORARY TABLE scratch () ON COMMIT DELETE ROWS", "scratch"},
      {"CREATE OR REPLACE TEMP VIEW scratch AS SELECT 1", "scratch"},
      {"CREATE TEMP SEQUENCE scratch", "scratch"},
      {"CREATE TABLE pg_temp.scratch ()", "scratch"},
      {"SELECT 1 AS n INTO TEMP scratch", "scratch"},
      {"PREPARE p AS SELECT 1", "p"},
      {"DECLARE c CURSOR WITH HOLD FOR SELECT 1", "c"},
      {"LOAD 'plpgsql'", ""},
      {"SELECT setseed(0.5)", ""},
  };
  SessionCall session(Start(FixedPool(1)));
  for (const auto& [text, state] : cases) {
    for (const v1::SessionRequest& step :
         {StatementStep(text), ScriptStep("BEGIN;" + text + ";COMMIT"),
          StatementsStep({"SELECT 1", text})}) {
      SCOPED_TRACE(step.ShortDebugString().substr(0, 100));
      ASSERT_THAT(session.Run(step), Succeeds());
      const StepAnswer later = session.Run(kStateOfTheBackend);
      EXPECT_TRUE(later.pinned);
      EXPECT_EQ(later.Text(), state);

      ASSERT_FALSE(session.Run("DISCARD ALL").pinned);
      EXPECT_EQ(Query(server(), kStateOfTheBackend).Text(), "");
    }
  }
}

TEST_F(SessionPinningTest, WhatEndsWithItsTransactionDoesNotPin) {
  SessionCall session(Start(FixedPool(1)));
  for (const char* text : {
           "SET LOCAL app.x = 'a'",
           "SET TRANSACTION READ ONLY",
           "SET CONSTRAINTS ALL DEFERRED",
           "SELECT set_config('app.x', 'a', true)",
           "SELECT pg_advisory_xact_lock(1), pg_try_advisory_xact_lock_shared(2)",
           "CREATE TEMP TABLE scratch () ON COMMIT DROP",
           "DECLARE c CURSOR WITHOUT HOLD FOR SELECT 1",
           "SELECT 'SET a = 1; pg_advisory_lock(1)' AS temp -- PREPARE",
           "CREATE TABLE temp (temp int)",
           "UPDATE temp SET temp = 1",
           "NOTIFY news",
       }) {
    SCOPED_TRACE(text);
    session.Run("BEGIN");
    ASSERT_THAT(session.Run(text), Succeeds());

    ASSERT_FALSE(session.Run("COMMIT").HoldsAConnection());
    EXPECT_EQ(Query(server(), kStateOfTheBackend).Text(), "");
  }
}

TEST_F(SessionPinningTest, ReleasingTheLastLockUnpinsOnlyIfLocksWereTheReason) {
  SessionCall session(Start());
  EXPECT_TRUE(session.Run("SELECT pg_advisory_lock(1), pg_advisory_lock(1)").pinned);
  EXPECT_TRUE(session.Run("SELECT pg_advisory_unlock($1)", {Int(1)}).pinned);
  EXPECT_TRUE(session.Run("SELECT pg_advisory_unlock(2)").pinned);
  EXPECT_FALSE(session.Run("SELECT pg_advisory_unlock($1)", {Int(1)}).pinned);
  EXPECT_TRUE(ComesToLend(server(), 0));

  EXPECT_TRUE(session.Run("SELECT pg_advisory_lock_shared(1)").pinned);
  session.Script("BEGIN; SELECT pg_advisory_xact_lock(2), pg_advisory_unlock_all()");
  EXPECT_FALSE(session.Run("COMMIT").pinned);

  sql().Exec("SELECT pg_advisory_lock(3)");
  EXPECT_FALSE(session.Run("SELECT pg_try_advisory_lock(3)").pinned);

  for (const v1::SessionRequest& reason : {PinStep(), StatementStep("SET app.x = 'a'")}) {
    session.Run(reason);
    session.Run("SELECT pg_advisory_lock(1)");
    EXPECT_TRUE(session.Run("SELECT pg_advisory_unlock_all()").pinned);
    EXPECT_FALSE(session.Run("DISCARD ALL").pinned);
  }
}

TEST_F(SessionPinningTest, StateMadeOutOfSightPinsAndReachesNobodyElse) {
  sql().Exec(R"(CREATE SEQUENCE ids; CREATE FUNCTION litter() RETURNS int8 LANGUAGE plpgsql AS $$
    BEGIN
      SET app.x = 'a';
      CREATE TEMP TABLE scratch ();
      EXECUTE 'PREPARE p AS SELECT 1';
      EXECUTE 'DECLARE c CURSOR WITH HOLD FOR SELECT 1';
      PERFORM pg_advisory_lock_shared(1);
      RETURN nextval('ids');
    END$$)");
  SessionCall session(Start(FixedPool(1)));
  EXPECT_TRUE(session.Run("SELECT litter()").pinned);
  EXPECT_EQ(session.Text(kStateOfTheBackend), "ascratchpcShareLock");
  EXPECT_FALSE(session.Run("DISCARD ALL").pinned);
  EXPECT_EQ(SessionCall(server()).Text(kStateOfTheBackend), "");

  v1::SessionRequest pinning = StatementStep("SELECT litter()");
  pinning.set_pin(true);
  EXPECT_TRUE(session.Run(pinning).pinned);
  EXPECT_EQ(session.Text(kStateOfTheBackend), "ascratchpcShareLock");
  EXPECT_EQ(session.Text("SELECT currval('ids')"), "2");
  session.Run("BEGIN");
  EXPECT_TRUE(session.Run("DISCARD ALL").pinned);  // it fails there

  session.Cancel();
  EXPECT_EQ(SessionCall(server()).Text(kStateOfTheBackend), "");
  EXPECT_EQ(Query(server(), "SELECT lastval()").failure.postgres().sqlstate(), "55000");
}

TEST_F(SessionPinningTest, NeitherRecyclingNorConnectionAgeCutsAPinnedSession) {
  Start(FixedPool(3, {{"POOL_MAX_CONNECTION_LIFETIME", "200ms"},
                      {"POOL_MAX_QUERIES", "3"},
                      {"POOL_RECYCLE_INTERVAL", "10ms"},
                      {"POOL_LEAK_DETECTION_TIMEOUT", "200ms"},
                      {"PGKEEL_MAX_STREAM_TIMEOUT", "1s"},
                      {"PGKEEL_MAX_TIMEOUT", "1s"},
                      {"PGKEEL_MIN_TIMEOUT", "1s"},
                      {"PGKEEL_TRANSACTION_IDLE_TIMEOUT", "200ms"},
                      {"PGKEEL_MAX_CONNECTION_AGE", "500ms"}}));
  const StreamOptions how{.channel = server().NewChannel()};
  SessionCall pinned(server(), how);
  SessionCall empty_handed(server(), how);
  const std::string pid = pinned.Text("SELECT pg_backend_pid(), pg_advisory_lock(1)");
  empty_handed.Send(StatementStep("SELECT 1"));

  const Ending aged = empty_handed.Finish();
  EXPECT_THAT(aged, FailsWith(kShuttingDown, kNotExecuted));
  EXPECT_TRUE(aged.failure.reopen_session());
  for (int i = 0; i < 4; ++i) {
    std::this_thread::sleep_for(300ms);
    ASSERT_EQ(pinned.Text("SELECT pg_backend_pid()"), pid);
  }

  EXPECT_EQ(pinned.Text("SELECT pg_advisory_unlock(1)"), "true");
  EXPECT_TRUE(pinned.Finish().failure.reopen_session());
  EXPECT_TRUE(Eventually(
      [&] { return sql().Rows("SELECT FROM pg_stat_activity WHERE pid = $1", {pid}).empty(); }));
}

TEST_F(SessionPinningTest, AnAdminsResetNeverTakesStateSilently) {
  SessionCall session(Start());
  ASSERT_THAT(session.Run("SET app.x = 'a'"), Succeeds());
  grpc::ClientContext context;
  SetDeadline(context, kPatience);
  v1::ResetPoolResponse response;

  ASSERT_TRUE(server().admin().ResetPool(&context, {}, &response).ok());

  const StepAnswer answer = session.Run(kStateOfTheBackend);
  if (answer.ok()) {
    EXPECT_EQ(answer.Text(), "a");
  } else {
    EXPECT_FALSE(session.Finish().ok());
  }
}

}  // namespace
}  // namespace pgkeel::test
