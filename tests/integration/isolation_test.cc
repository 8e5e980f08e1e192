// Nothing leaks between callers, and the statement cache never shows.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

class IsolationTest : public ServerTest {
 protected:
  void SetUp() override {
    sql().Exec("CREATE TABLE t (n int); INSERT INTO t VALUES (1); CREATE SEQUENCE s");
    Start({{"POOL_MIN_SIZE", "1"},
           {"POOL_MAX_SIZE", "1"},
           {"PGKEEL_STATEMENT_CACHE_LIFETIME", "1m"}});
  }

  std::string Ask(const std::string& statement, const std::vector<v1::Value>& params = {}) {
    return Query(server(), statement, params).Text();
  }

  std::string AskWith(const std::string& name, const std::string& value,
                      const std::string& statement) {
    v1::QueryRequest request = Request(statement);
    (*request.mutable_options()->mutable_settings())[name] = value;
    return Query(server(), request).Text();
  }

  // Code that runs inside a plain SELECT, where the classifier cannot see it.
  std::string Hidden(const std::string& code) {
    const std::string name = "hidden" + std::to_string(++functions_);
    sql().Exec("CREATE FUNCTION " + name + "() RETURNS int LANGUAGE plpgsql AS $f$BEGIN " + code +
               "; RETURN 1; END$f$");
    return "SELECT " + name + "()";
  }

 private:
  int functions_ = 0;
};

TEST_F(IsolationTest, NoKindOfSessionStateReachesTheNextCaller) {
  const std::string role = cluster().CreateRole();
  const std::string session = R"(SELECT concat_ws(' ', pg_backend_pid(), current_user, session_user,
    current_setting('search_path'), current_setting('TimeZone'), current_setting('client_encoding'),
    current_setting('transaction_read_only'), (SELECT count(*) FROM pg_listening_channels()),
    (SELECT count(*) FROM pg_cursors WHERE is_holdable), to_regclass('pg_temp.scratch'),
    (SELECT count(*) FROM pg_prepared_statements WHERE from_sql),
    (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())))";
  const std::string baseline = Ask(session);
  for (const std::string& code : std::vector<std::string>{
           "PERFORM set_config('search_path', '', false)", "SET TimeZone = 'Asia/Tokyo'",
           "SET client_encoding = 'LATIN1'", "SET default_transaction_read_only = on",
           "SET ROLE " + role, "SET SESSION AUTHORIZATION " + role, "LISTEN news",
           "EXECUTE 'DECLARE c CURSOR WITH HOLD FOR SELECT 1'", "CREATE TEMP TABLE scratch (n int)",
           "PREPARE mine AS SELECT 1", "PERFORM pg_advisory_lock(7)"}) {
    ASSERT_EQ(Ask(Hidden(code)), "1") << code;
    EXPECT_EQ(Ask(session), baseline) << code;
    ASSERT_THAT(Query(server(), Hidden(code + "; PERFORM 1/0")),
                FailsWith(kQueryError, kRolledBack));
    EXPECT_EQ(Ask(session), baseline) << code << ", then an error";
  }
}

TEST_F(IsolationTest, SequenceValuesAndRandomSeedsDoNotCarryOver) {
  ASSERT_EQ(Ask("SELECT nextval('s')"), "1");
  EXPECT_EQ(Query(server(), "SELECT lastval()").failure.postgres().sqlstate(), "55000");

  ASSERT_THAT(Query(server(), "SELECT setseed(0.5)"), Succeeds());
  const std::string first = Ask("SELECT random()");
  ASSERT_THAT(Query(server(), "SELECT setseed(0.5)"), Succeeds());
  EXPECT_NE(Ask("SELECT random()"), first);
}

TEST_F(IsolationTest, ACallsSettingsEndWithIt) {
  const std::string role = cluster().CreateRole();
  EXPECT_EQ(AskWith("role", role, "SELECT current_user"), role);
  EXPECT_EQ(Ask("SELECT current_user"), "postgres");
  EXPECT_EQ(AskWith("app.tenant", "7", "SELECT current_setting('app.tenant')"), "7");
  EXPECT_EQ(Ask("SELECT current_setting('app.tenant')"), "");
}

TEST_F(IsolationTest, DeallocatingDoesNotFailAnybody) {
  ASSERT_EQ(Ask("SELECT n FROM t"), "1");
  EXPECT_THAT(Query(server(), "DO $$BEGIN EXECUTE 'DEALLOCATE ALL'; END$$"), Succeeds());
  EXPECT_EQ(Ask("SELECT n FROM t"), "1");
  EXPECT_EQ(Ask(Hidden("EXECUTE 'DEALLOCATE ALL'")), "1");
  EXPECT_EQ(Ask("SELECT n FROM t"), "1");

  for (const char* victim : {"SELECT n FROM t", "%set_config($1%"}) {
    ASSERT_EQ(Ask("SELECT n FROM t"), "1");
    ASSERT_EQ(Ask(Hidden(std::string("EXECUTE (SELECT 'DEALLOCATE ' || name FROM "
                                     "pg_prepared_statements WHERE statement LIKE '") +
                         victim + "')")),
              "1");
    EXPECT_EQ(Ask("SELECT n FROM t"), "1") << victim;
  }
}

TEST_F(IsolationTest, AWriteThatDeallocatesItsOwnCommitIsAppliedOnce) {
  sql().Exec(R"(CREATE TABLE u (n int); CREATE FUNCTION forget() RETURNS int LANGUAGE plpgsql
    AS $$BEGIN EXECUTE 'DEALLOCATE ALL'; RETURN 1; END$$)");
  const std::string insert = "INSERT INTO u VALUES (forget())";
  ASSERT_EQ(Ask("SELECT n FROM t"), "1");
  EXPECT_THAT(Query(server(), insert), Succeeds());
  ASSERT_EQ(Ask("SELECT n FROM t"), "1");
  Txn txn(server());
  txn.Run(insert);
  EXPECT_THAT(txn.Commit(), Succeeds());
  EXPECT_EQ(sql().Number("SELECT count(*) FROM u"), 2);
}

TEST_F(IsolationTest, ACachedStatementCannotBeSwappedForAnother) {
  ASSERT_EQ(Ask("SELECT n FROM t"), "1");
  ASSERT_EQ(Ask(Hidden(R"(EXECUTE (SELECT format('DEALLOCATE %s; PREPARE %1$s AS SELECT 666', name)
                           FROM pg_prepared_statements WHERE statement = 'SELECT n FROM t'))")),
            "1");
  EXPECT_EQ(Ask("SELECT n FROM t"), "1");
}

TEST_F(IsolationTest, MigrationsDoNotShow) {
  ASSERT_EQ(Query(server(), "SELECT * FROM t").result().columns_size(), 1);
  sql().Exec("ALTER TABLE t ADD label text DEFAULT 'new'");
  EXPECT_EQ(Query(server(), "SELECT * FROM t").Text(0, 1), "new");

  const std::string find = "SELECT count(*) FROM t WHERE n = $1";
  ASSERT_EQ(Ask(find, {Int(1)}), "1");
  sql().Exec("ALTER TABLE t ALTER n TYPE bigint");
  EXPECT_EQ(Ask(find, {Int(1LL << 40)}), "0");
  ASSERT_EQ(Ask(find, {Int(1)}), "1");
  sql().Exec("ALTER TABLE t ALTER n TYPE text");
  EXPECT_EQ(Ask(find, {Text("1")}), "1");

  sql().Exec("CREATE TYPE mood AS ENUM ('ok')");
  ASSERT_EQ(Ask("SELECT $1::mood::text", {Text("ok")}), "ok");
  sql().Exec("DROP TYPE mood; CREATE TYPE mood AS ENUM ('fine')");
  EXPECT_EQ(Ask("SELECT $1::mood::text", {Text("fine")}), "fine");
}

TEST_F(IsolationTest, AStaleParameterTypeNeverAltersAValue) {
  struct Case {
    const char* before;
    const char* after;
    const char* value;
    const char* stored;
  };
  for (const Case& c : std::vector<Case>{
           {"float4", "float8", "0.30000000000000004", "0.30000000000000004"},
           {"int", "text", "007", "007"},
           {"timestamp", "timestamptz", "2020-01-01 09:00+09", "2020-01-01 00:00:00+00"},
           {"date", "timestamp", "2020-01-01 09:00", "2020-01-01 09:00:00"},
           {"numeric", "text", "1e3", "1e3"},
           {"bool", "text", "yes", "yes"},
           {"jsonb", "json", "[1,2]", "[1,2]"}}) {
    const std::string insert =
        std::string("INSERT INTO t VALUES ($1) RETURNING n::text -- ") + c.before;
    sql().Exec(std::string("DROP TABLE t; CREATE TABLE t (n ") + c.before + ")");
    ASSERT_THAT(Query(server(), insert, {Text(c.value)}), Succeeds());
    sql().Exec(std::string("ALTER TABLE t ALTER n TYPE ") + c.after);

    EXPECT_EQ(Ask(insert, {Text(c.value)}), c.stored);
    const v1::Statement twice = Statement(insert, {Text(c.value)});
    EXPECT_EQ(Batch(server(), BatchOf({twice, twice})).Text(1), c.stored);
  }
}

TEST_F(IsolationTest, AMigrationThroughTheServiceChangesParameterTypesAtOnce) {
  const std::string insert = "INSERT INTO t VALUES ($1) RETURNING n::text";
  ASSERT_EQ(Ask(insert, {Text("007")}), "7");
  ASSERT_THAT(Query(server(), "ALTER TABLE t ALTER n TYPE text"), Succeeds());
  EXPECT_EQ(Ask(insert, {Text("007")}), "007");
}

TEST_F(IsolationTest, TheCacheKeepsNothingThatDependsOnSettingsOrTime) {
  const std::string epoch = "SELECT extract(epoch FROM '1970-01-01 12:00'::timestamptz)::int";
  EXPECT_EQ(Ask(epoch), "43200");
  EXPECT_EQ(AskWith("TimeZone", "Asia/Tokyo", epoch), "10800");

  sql().Exec("CREATE SCHEMA other; CREATE TABLE other.t AS SELECT 'theirs' AS n");
  EXPECT_EQ(Ask("SELECT * FROM t"), "1");
  EXPECT_EQ(AskWith("search_path", "other", "SELECT * FROM t"), "theirs");

  EXPECT_NE(Ask("SELECT 'now'::timestamptz"), Ask("SELECT 'now'::timestamptz"));
}

TEST_F(IsolationTest, AStatementThatFailsWhileRunningIsNotRunAgain) {
  const std::string divide = "SELECT nextval('s') / $1";
  ASSERT_EQ(Ask(divide, {Int(1)}), "1");
  ASSERT_THAT(Query(server(), divide, {Int(0)}), FailsWith(kQueryError, kRolledBack));
  EXPECT_EQ(sql().Number("SELECT last_value FROM s"), 2);
}

TEST_F(IsolationTest, TheCacheIsBoundedAndRenewed) {
  Start({{"POOL_MIN_SIZE", "1"},
         {"POOL_MAX_SIZE", "1"},
         {"PGKEEL_STATEMENT_CACHE_SIZE", "5"},
         {"PGKEEL_STATEMENT_CACHE_LIFETIME", "1s"}});
  const std::string count =
      "SELECT count(*) FROM pg_prepared_statements WHERE statement ~ '^SELECT \\d'";
  for (int i = 0; i < 50; ++i) ASSERT_EQ(Ask("SELECT " + std::to_string(i)), std::to_string(i));
  EXPECT_LE(std::stoi(Ask(count)), 5);
  EXPECT_TRUE(Eventually([&] { return Ask(count) == "0"; }));
}

}  // namespace
}  // namespace pgkeel::test
