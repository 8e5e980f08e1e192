// No plan outlives the caller, the settings or the schema that it was made for.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

constexpr const char* kOwnRow = "SELECT string_agg(tenant, ',') FROM docs";

class PlansTest : public ServerTest {
 protected:
  void SetUp() override {
    role_ = cluster().CreateRole();
    sql().Exec(R"(CREATE TABLE docs (tenant text); INSERT INTO docs VALUES ('a'), ('b');
      CREATE FUNCTION tenant() RETURNS text IMMUTABLE LANGUAGE plpgsql AS
        $$BEGIN RETURN current_setting('app.tenant', true); END$$;
      ALTER TABLE docs ENABLE ROW LEVEL SECURITY;
      CREATE POLICY own ON docs USING (tenant = tenant());
      CREATE FUNCTION become(who text) RETURNS text LANGUAGE plpgsql AS
        $$BEGIN RETURN set_config('app.tenant', who, true); END$$;
      CREATE FUNCTION docs_of(who text) RETURNS text LANGUAGE plpgsql AS
        $$BEGIN PERFORM become(who); RETURN (SELECT string_agg(tenant, ',') FROM docs); END$$;
      CREATE FUNCTION day() RETURNS date LANGUAGE plpgsql AS $$BEGIN RETURN date '01/02/2020'; END$$;
      CREATE VIEW today AS SELECT day();
      GRANT ALL ON docs, today TO )" +
               role_ + "; GRANT CREATE ON SCHEMA public TO " + role_);
    Serve({});
  }

  void Serve(Variables more) {
    more.insert({{"DATABASE_URL", cluster().Url({.user = role_, .database = database()})},
                 {"POOL_MIN_SIZE", "1"},
                 {"POOL_MAX_SIZE", "1"},
                 {"PGKEEL_STATEMENT_CACHE_LIFETIME", "5m"}});
    Start(more);
  }

  std::string Ask(const std::string& statement, const Variables& settings = {}) {
    v1::QueryRequest request = Request(statement);
    request.mutable_options()->mutable_settings()->insert(settings.begin(), settings.end());
    return Query(server(), request).Text();
  }

  void Migrate(const std::string& statement) {
    ASSERT_THAT(Query(server(), statement), Succeeds());
  }

  std::string role_;
};

TEST_F(PlansTest, APlanEndsWithTheSettingsThatItWasMadeUnder) {
  for (const char* statement : {"SELECT day()", "TABLE today"}) {
    EXPECT_EQ(Ask(statement, {{"DateStyle", "ISO,DMY"}}), "2020-02-01");
    EXPECT_EQ(Ask(statement), "2020-01-02");
  }
  for (const char* tenant : {"a", "a", "b", "a"}) {
    EXPECT_EQ(Ask(kOwnRow, {{"app.tenant", tenant}}), tenant);
  }
}

TEST_F(PlansTest, ACallThatFailsBeforeItsStatementDoesNotInheritThePlans) {
  const std::string other = cluster().CreateRole();
  sql().Exec("GRANT ALL ON today TO " + other);
  ASSERT_EQ(Ask("TABLE today"), "2020-01-02");
  const Variables settings = {{"DateStyle", "ISO,DMY"}, {"role", other}};
  ASSERT_THAT(Ask("TABLE today", settings), testing::HasSubstr("42501"));
  sql().Exec("GRANT " + other + " TO " + role_);

  EXPECT_EQ(Ask("TABLE today", settings), "2020-02-01");
}

TEST_F(PlansTest, APlanEndsWithSettingsThatTheCallsOwnSqlChanged) {
  const std::vector<std::pair<std::string, std::string>> ways = {
      {"SET LOCAL app.tenant = '", "'"},
      {"SELECT set_config('app.tenant', '", "', true)"},
      {"SELECT become('", "')"},
      {"DO $$BEGIN PERFORM become('", "'); END$$"}};
  for (const auto& [before, after] : ways) {
    ASSERT_EQ(Ask(kOwnRow), "NULL");
    const BatchAnswer both =
        Batch(server(), BatchOfSql({before + "a" + after, kOwnRow, before + "b" + after, kOwnRow}));
    EXPECT_EQ(both.Text(1) + both.Text(3), "ab") << before;
    EXPECT_EQ(Batch(server(), BatchOfSql({before + "b" + after, kOwnRow})).Text(1), "b") << before;
    EXPECT_EQ(Ask(kOwnRow), "NULL") << before;
  }
  EXPECT_EQ(Ask("SELECT docs_of('a')"), "a");
  EXPECT_EQ(Ask("SELECT docs_of('b')"), "b");

  ASSERT_EQ(Ask("TABLE today"), "2020-01-02");
  Txn txn(server());
  txn.Run("SET LOCAL DateStyle = DMY");
  EXPECT_EQ(txn.Text("TABLE today"), "2020-02-01");
  ASSERT_THAT(txn.Commit(), Succeeds());
  EXPECT_EQ(Ask("TABLE today"), "2020-01-02");
}

TEST_F(PlansTest, APlanEndsWithASettingThatIsRolledBack) {
  const BatchAnswer answer =
      Batch(server(), BatchOfSql({"SET LOCAL app.tenant = a", "SAVEPOINT s",
                                  "SET LOCAL app.tenant = b", kOwnRow, "ROLLBACK TO s", kOwnRow}));
  EXPECT_EQ(answer.Text(3) + answer.Text(5), "ba");
}

TEST_F(PlansTest, PlansAreKeptForOneCallerAndNotHandedToAnother) {
  sql().Exec(R"(CREATE FUNCTION planned() RETURNS float8 IMMUTABLE LANGUAGE plpgsql AS
      $$BEGIN RETURN random(); END$$;
    CREATE VIEW plan AS SELECT planned(); GRANT ALL ON plan TO PUBLIC)");
  const TempDir folder;
  const std::string ann(32, 'a');
  const std::string bob(32, 'b');
  Serve({{"PGKEEL_TOKENS_FILE", folder.Write("tokens", "ann:" + ann + "\nbob:" + bob + "\n")}});
  const auto plan_of = [&](const std::string& token) {
    grpc::ClientContext context;
    context.AddMetadata("authorization", "Bearer " + token);
    return Query(server(), Request("SELECT max(planned) FROM plan"), context).Cell();
  };

  const v1::Value first = plan_of(ann);
  EXPECT_EQ(plan_of(ann), first);
  EXPECT_NE(plan_of(bob), first);
}

TEST_F(PlansTest, FunctionsFollowAMigrationAtOnce) {
  Migrate("CREATE TABLE t AS SELECT 1 AS n");
  Migrate(R"(CREATE FUNCTION by_row() RETURNS text LANGUAGE plpgsql AS
    $$DECLARE r t; BEGIN SELECT * INTO r FROM t; RETURN r.n::text; END$$)");
  Migrate("CREATE VIEW through AS SELECT by_row()");
  const std::string backend = Ask("SELECT pg_backend_pid()");
  ASSERT_EQ(Ask("TABLE through"), "1");
  Migrate("ALTER TABLE t ALTER n TYPE numeric USING 1.5");
  EXPECT_EQ(Ask("TABLE through"), "1.5");
  EXPECT_EQ(
      Batch(server(), BatchOfSql({"ALTER TABLE t ALTER n TYPE float8 USING 2.5", "TABLE through"}))
          .Text(1),
      "2.5");
  EXPECT_EQ(Ask("SELECT pg_backend_pid()"), backend);

  // These types are fixed when the function is compiled, which no DISCARD undoes.
  Migrate(R"(CREATE FUNCTION by_column() RETURNS text LANGUAGE plpgsql AS
    $$DECLARE v t.n%TYPE; BEGIN SELECT n INTO v FROM t; RETURN v; END$$)");
  ASSERT_EQ(Ask("SELECT by_column()"), "2.5");
  Migrate("ALTER TABLE t ALTER n TYPE text USING 'two'");
  EXPECT_EQ(Ask("SELECT by_column()"), "two");
  Migrate("CREATE TYPE mood AS ENUM ('ok')");
  Migrate(R"(CREATE FUNCTION feel() RETURNS text LANGUAGE plpgsql AS
    $$DECLARE m mood := 'ok'; BEGIN RETURN m; END$$)");
  ASSERT_EQ(Ask("SELECT feel()"), "ok");
  Migrate("DROP TYPE mood");
  Migrate("CREATE TYPE mood AS ENUM ('ok', 'fine')");
  EXPECT_EQ(Ask("SELECT feel()"), "ok");
}

TEST_F(PlansTest, AStatementThatAKeptPlanSlowsDownIsSlowOnce) {
  // The plan for the common value reads the table until it finds one, and so all of it for another.
  sql().Exec(R"(CREATE TABLE jobs AS SELECT 'done' AS state FROM generate_series(1, 600000);
    CREATE INDEX ON jobs (state); ANALYZE jobs; GRANT ALL ON jobs TO PUBLIC)");
  const std::string find = "SELECT 1 FROM jobs WHERE state = $1 LIMIT 1";
  const std::string uses =
      "SELECT sum(generic_plans) FROM pg_prepared_statements WHERE statement LIKE 'SELECT 1 FROM "
      "jobs%'";
  for (int i = 0; i < 6; ++i) ASSERT_EQ(Query(server(), find, {Text("done")}).Text(), "1");
  ASSERT_EQ(Ask(uses), "1");

  for (int i = 0; i < 10; ++i) ASSERT_THAT(Query(server(), find, {Text("new")}), Succeeds());

  EXPECT_LE(std::stoi(Ask(uses)), 2);
}

TEST_F(PlansTest, AStatementThatAKeptPlanBlocksIsBlockedOnce) {
  sql().Exec(R"(CREATE TABLE parts (k int) PARTITION BY LIST (k); GRANT ALL ON parts TO PUBLIC;
    CREATE TABLE one PARTITION OF parts FOR VALUES IN (1);
    CREATE TABLE two PARTITION OF parts FOR VALUES IN (2))");
  Serve({{"PGKEEL_LOCK_TIMEOUT", "2ms"}});
  sql().Exec("BEGIN; LOCK two");

  int blocked = 0;
  for (int i = 0; i < 20; ++i) {
    blocked += Query(server(), "SELECT count(*) FROM parts WHERE k = $1", {Int(1)}).ok() ? 0 : 1;
  }

  EXPECT_LE(blocked, 1);
}

}  // namespace
}  // namespace pgkeel::test
