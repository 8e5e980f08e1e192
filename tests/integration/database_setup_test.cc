// However a database is set up, calls mean the same, and its operator hears of what is amiss.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <list>
#include <string>

#include "tests/support/german_locale.h"
#include "tests/support/keyed_calls.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;
using testing::Not;

using DatabaseSetupTest = ServerTest;

TEST_F(DatabaseSetupTest, DatesAreReadInTheDatabasesOrderAndWrittenAsIso) {
  const std::string date = "SELECT '03/04/2025'::date";
  for (const char* style : {"ISO, DMY", "German", "SQL, DMY"}) {
    SCOPED_TRACE(style);
    sql().Exec("ALTER DATABASE " + database() + " SET DateStyle = '" + style + "'");
    EXPECT_EQ(Query(Start(), date).Text(), "2025-04-03");
    EXPECT_EQ(Batch(server(), BatchOfSql({"SAVEPOINT s", date})).Text(1), "2025-04-03");
    sql().Exec(R"(CREATE OR REPLACE PROCEDURE echo(INOUT day date) LANGUAGE plpgsql AS
      $$BEGIN COMMIT; END$$)");
    EXPECT_EQ(Query(server(), "CALL echo($1)", {Text("03/04/2025")}).Text(), "2025-04-03");
  }
}

TEST_F(DatabaseSetupTest, AStringEndsWhereTheDatabaseSaysItDoes) {
  EXPECT_THAT(Query(Start(), R"(SELECT 'a\'; SELECT 2)"), FailsWith(kQueryError, kRolledBack));
  sql().Exec("ALTER DATABASE " + database() + " SET standard_conforming_strings = off");
  EXPECT_EQ(Query(Start(), R"(SELECT 'it\'s; fine')").Text(), "it's; fine");
}

TEST_F(DatabaseSetupTest, FailuresHaveTheSameCodesInAnotherLanguage) {
  UseOwnCluster(GermanSettings());
  Start();
  const std::string own_limit = "SET LOCAL statement_timeout = 50";
  const std::string sleep = "SELECT pg_sleep(9)";
  EXPECT_THAT(Batch(server(), BatchOfSql({own_limit, sleep})), FailsWith(kTimeout, kRolledBack));
  Txn limited(server());
  limited.Run("SELECT set_config('statement_timeout', '50', true)");
  EXPECT_THAT(limited.Run(sleep).failure(), IsFailure(kTimeout, kRolledBack));
  ASSERT_THAT(limited.Rollback(), Succeeds());
  const std::string cancel = "SELECT pg_cancel_backend(pg_backend_pid()), pg_sleep(9)";
  EXPECT_THAT(Batch(server(), BatchOfSql({"SET LOCAL statement_timeout = '15s'", cancel})),
              FailsWith(kQueryError, kRolledBack));

  const std::string role = cluster().CreateRole("right");
  Start({{"DATABASE_URL", cluster().Url({.user = role, .password = "wrong"})},
         {"PGKEEL_REQUIRE_DATABASE_AT_START", "false"}});
  EXPECT_THAT(Query(server(), "SELECT 1").failure.suggestion(), HasSubstr("password"));
}

TEST_F(DatabaseSetupTest, ParametersInTheErrorsContextDoNotChangeAnOutcome) {
  sql().Exec("ALTER DATABASE " + database() + R"( SET log_parameter_max_length_on_error = -1;
    CREATE TABLE t (n int);
    CREATE PROCEDURE half(n int) LANGUAGE plpgsql AS
      $$BEGIN INSERT INTO t VALUES (n); COMMIT; PERFORM 1 / 0; END$$)");

  EXPECT_THAT(Query(Start(), "CALL half($1)", {Int(1)}), FailsWith(kQueryError, kUnknown));
}

TEST_F(DatabaseSetupTest, TheLedgerIsItsRolesAloneAndAnOlderOneIsReported) {
  const std::string other = cluster().CreateRole();
  sql().Exec("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC, " + other);
  ASSERT_THAT(Query(Start(), Keyed("k", "SELECT 1")), Succeeds());
  EXPECT_EQ(sql().Scalar("SELECT has_table_privilege($1, 'pgkeel_ledger', "
                         "'SELECT, INSERT, UPDATE, DELETE, TRUNCATE, REFERENCES, TRIGGER')",
                         {other}),
            "f");
  EXPECT_THAT(Start().Log(), Not(HasSubstr("ledger_exposed")));

  sql().Exec("GRANT SELECT ON pgkeel_ledger TO " + other);

  ASSERT_TRUE(Start().WaitForLog("ledger_exposed"));
  ASSERT_EQ(server().Events("ledger_exposed").size(), 1U);
  EXPECT_THAT(server().Events("ledger_exposed")[0].message, HasSubstr(other));
  EXPECT_TRUE(Query(server(), Keyed("k", "SELECT 1")).response.info().duplicate());
}

TEST_F(DatabaseSetupTest, ARolesOwnStatementTimeoutGivesWayWithAWarning) {
  const std::string role = cluster().CreateRole();
  sql().Exec("ALTER ROLE " + role + " SET statement_timeout = '50ms'");
  Start({{"DATABASE_URL", cluster().Url({.user = role, .database = database()})}});

  ASSERT_TRUE(server().WaitForLog("statement_timeout_overridden"));
  EXPECT_THAT(server().Events("statement_timeout_overridden")[0].message, HasSubstr("50ms"));
  EXPECT_THAT(Query(server(), "SELECT pg_sleep(0.1)"), Succeeds());
}

TEST_F(DatabaseSetupTest, NoTwoConnectionsShareAStatementsName) {
  const std::string name = "SELECT min(name) FROM pg_prepared_statements";
  const std::string first = Query(Start(), name).Text();
  ASSERT_THAT(first, testing::StartsWith("pgkeel_"));
  EXPECT_NE(Query(Start(), name).Text(), first);
}

TEST_F(DatabaseSetupTest, APoolerThatNobodyMentionedIsFoundAndReported) {
  const Pooler pooler(cluster().port(),
                      "ignore_startup_parameters = options\nserver_round_robin = 1\n");
  Start({{"DATABASE_URL", cluster().Url({.database = database(), .port = pooler.port()})},
         {"PGKEEL_BEHIND_POOLER", "false"},
         {"PGKEEL_LOCK_TIMEOUT", "7s"}});
  ASSERT_TRUE(server().WaitForLog("pooler_detected"));
  EXPECT_THAT(server().Events("pooler_detected")[0].message, HasSubstr("PGKEEL_BEHIND_POOLER"));
  EXPECT_EQ(Query(server(), "SHOW lock_timeout").Text(), "7s");

  sql().Exec(R"(CREATE FUNCTION day() RETURNS date LANGUAGE plpgsql AS
    $$BEGIN RETURN date '01/02/2020'; END$$; CREATE VIEW today AS SELECT day())");
  v1::QueryRequest day_first = Request("TABLE today");
  (*day_first.mutable_options()->mutable_settings())["DateStyle"] = "DMY";
  for (int i = 0; i < 4; ++i) EXPECT_EQ(Query(server(), day_first).Text(), "2020-02-01");
  for (int i = 0; i < 4; ++i) EXPECT_EQ(Query(server(), "TABLE today").Text(), "2020-01-02");

  for (int round = 0; round < 25; ++round) {
    std::list<BackgroundQuery> calls;
    for (int i = 0; i < 4; ++i) calls.emplace_back(server(), "SELECT " + std::to_string(i));
    int i = 0;
    for (const BackgroundQuery& call : calls) ASSERT_EQ(call.Await().Text(), std::to_string(i++));
  }
}

}  // namespace
}  // namespace pgkeel::test
