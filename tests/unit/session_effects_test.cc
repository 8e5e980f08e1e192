#include "server/sql/session_effects.h"

#include <gtest/gtest.h>

#include <string>

#include "server/sql/classify.h"

namespace pgkeel {
namespace {

SessionEffects InSession(const std::string& sql) { return Classify(sql).session; }

TEST(SessionEffectsTest, WhatOutlastsATransactionPins) {
  for (const char* sql : {"SET search_path = a",
                          "set session app.x to 1",
                          "SET ROLE a",
                          "SET local.x = 1",
                          "SET TIME ZONE 'UTC'",
                          "SELECT set_config('a.b', '1', false)",
                          "SELECT pg_catalog.set_config('a.b', f(1, true), $1)",
                          "SELECT pg_advisory_lock(1)",
                          "SELECT \"pg_try_advisory_lock_shared\"(1, 2)",
                          "CREATE TEMP TABLE t ()",
                          "CREATE OR REPLACE TEMPORARY VIEW v AS SELECT 1",
                          "CREATE GLOBAL TEMP SEQUENCE s",
                          "SELECT 1 INTO TEMP t",
                          "CREATE FUNCTION pg_temp.f() RETURNS int RETURN 1",
                          "PREPARE p AS SELECT 1",
                          "PREPARE transaction AS SELECT 1",
                          "DECLARE c SCROLL CURSOR WITH HOLD FOR SELECT 1",
                          "LOAD 'auto_explain'",
                          "SELECT setseed(0)",
                          "UPDATE pg_catalog.pg_settings SET setting = '1' WHERE name = 'x'",
                          "DO $$BEGIN PERFORM pg_advisory_lock(1); END$$",
                          "DO $x$BEGIN IF true THEN SET work_mem = 100; END IF; END$x$",
                          "DO $$BEGIN CREATE TEMP TABLE t (); END$$"}) {
    EXPECT_TRUE(InSession(sql).Pins()) << sql;
  }
  EXPECT_TRUE(InSession("SELECT '" + std::string(40'000, 'x') + "', pg_advisory_lock(1)").Pins());
}

TEST(SessionEffectsTest, WhatEndsWithItsTransactionDoesNot) {
  for (const char* sql :
       {"SET LOCAL search_path = a", "SET CONSTRAINTS ALL DEFERRED", "SET TRANSACTION READ ONLY",
        "RESET ALL", "SELECT set_config('a.b', f(1, false), true)",
        "SELECT pg_advisory_xact_lock(1)", "SELECT pg_advisory_unlock(1)",
        "CREATE TEMP TABLE t () ON COMMIT DROP", "INSERT INTO temp VALUES (1)",
        "SELECT 'SET x = 1', temp FROM t", "UPDATE t SET a = 1", "ALTER ROLE a SET work_mem = 100",
        "PREPARE TRANSACTION 'a'", "DECLARE c CURSOR WITHOUT HOLD FOR SELECT 1",
        "CREATE VIEW v AS SELECT pg_advisory_lock(1)",
        "CREATE FUNCTION f() RETURNS void AS $$SET a.b = 1$$ LANGUAGE sql",
        "DO $$BEGIN UPDATE t SET a = 1; END$$"}) {
    EXPECT_FALSE(InSession(sql).Pins()) << sql;
  }
}

TEST(SessionEffectsTest, TransactionControlIsToldFromItsLookalikes) {
  using enum SessionEffects::Control;
  EXPECT_EQ(InSession("START TRANSACTION READ ONLY").control, kBegin);
  EXPECT_EQ(InSession("END WORK").control, kCommit);
  EXPECT_EQ(InSession("ABORT").control, kRollback);
  EXPECT_EQ(InSession("PREPARE TRANSACTION 'a'").control, kPrepare);
  EXPECT_EQ(InSession("ROLLBACK WORK TO a").control, kNone);
  EXPECT_EQ(InSession("COMMIT PREPARED 'a'").control, kNone);
  EXPECT_TRUE(InSession("COMMIT AND CHAIN").chains);
  EXPECT_FALSE(InSession("COMMIT AND NO CHAIN").chains);
}

// As it is from PostgreSQL 16 on. Before that, the statement fails.
TEST(SessionEffectsTest, AVerticalTabIsWhiteSpace) {
  EXPECT_TRUE(InSession("SELECT pg_advisory_lock\v(1)").Pins());
  EXPECT_TRUE(InSession("CREATE\vTEMP TABLE t ()").Pins());
  EXPECT_EQ(InSession("ROLLBACK\vTO a").control, SessionEffects::Control::kNone);
}

TEST(SessionEffectsTest, OnlyUtf8MayBeTheEncoding) {
  for (const char* sql : {"SET client_encoding = 'LATIN1'", "SET NAMES 'SJIS'",
                          "SELECT set_config('client_encoding', 'LATIN1', false)"}) {
    EXPECT_NE(InSession(sql).objection, "") << sql;
  }
  for (const char* sql :
       {"SET client_encoding TO 'utf-8'", "SET NAMES DEFAULT", "SET names.x = 'a'"}) {
    EXPECT_EQ(InSession(sql).objection, "") << sql;
  }
}

TEST(SessionEffectsTest, AResetNamesItsSetting) {
  EXPECT_EQ(SettingResetBy(Words("RESET ALL")), "all");
  EXPECT_EQ(SettingResetBy(Words("RESET App.\"Tenant\"")), "app.tenant");
  EXPECT_EQ(SettingResetBy(Words("SET SESSION search_path TO DEFAULT")), "search_path");
  EXPECT_EQ(SettingResetBy(Words("SET TIME ZONE LOCAL")), "timezone");
}

}  // namespace
}  // namespace pgkeel
