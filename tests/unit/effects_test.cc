// What a statement's text shows of its effects and its parameters.
#include <gtest/gtest.h>

#include <string>

#include "server/sql/classify.h"
#include "server/sql/placeholders.h"

namespace pgkeel {
namespace {

Effects EffectsOfSql(const std::string& sql) {
  return Classify(sql, {"count", "now", "nextval", "set_config"}).effects;
}

// A 1 for each parameter that the statement computes with.
std::string ComputedWith(const std::string& sql, std::size_t count) {
  std::string marks;
  for (const Placeholder& found : FindPlaceholders(sql, count)) {
    marks += found.computed_with ? '1' : '0';
  }
  return marks;
}

TEST(EffectsTest, OnlyFunctionsThatAreNotBuiltInAreUserCode) {
  for (const char* sql :
       {"SELECT f()", "SELECT * FROM app.f(1)", "SELECT \"F\" (1)", "SELECT count(f(x)) FROM t",
        "INSERT INTO t (a) VALUES (f())", "SELECT app.left(1)", "CALL p()", "DO ''"}) {
    EXPECT_TRUE(EffectsOfSql(sql).runs_user_code) << sql;
  }
  EXPECT_TRUE(EffectsOfSql("SELECT '" + std::string(40'000, 'x') + "', f()").runs_user_code);
  for (const char* sql :
       {"SELECT count(*) FILTER (WHERE (a)) OVER (), pg_catalog.now(), 'f()' FROM t -- g()",
        "INSERT INTO app.t (a) VALUES ($1), (coalesce(1, 2)) ON CONFLICT (a) DO UPDATE SET (a) = "
        "(1)",
        "WITH w (a) AS (SELECT 1::numeric(3)) SELECT FROM (TABLE w) v (b) JOIN (TABLE w) AS u (c) "
        "USING (a) WHERE a IN (1) AND NOT EXISTS (SELECT) ORDER BY (a) * (2)"}) {
    EXPECT_FALSE(EffectsOfSql(sql).ChangesMeaning()) << sql;
  }
}

TEST(EffectsTest, AFunctionMayBeNamedLikeAKeyword) {
  for (const std::string name : {"by", "conflict", "cube", "explain", "filter", "insert",
                                 "materialized", "over", "rollup", "set", "sets", "varying"}) {
    EXPECT_TRUE(EffectsOfSql("SELECT " + name + "(1)").runs_user_code) << name;
    EXPECT_TRUE(EffectsOfSql("SELECT 1 + " + name + "(1)").runs_user_code) << name;
  }
  for (const char* sql : {"SELECT 'a'::character varying(3) FROM t GROUP BY GROUPING SETS ((a))",
                          "WITH w AS NOT MATERIALIZED (TABLE t) SELECT FROM w GROUP BY ROLLUP (a)",
                          "UPDATE t SET (a, b) = (1, 2)"}) {
    EXPECT_FALSE(EffectsOfSql(sql).runs_user_code) << sql;
  }
}

TEST(EffectsTest, TellsAnApplicationsSettingsFromPostgresOwn) {
  for (const char* sql :
       {"SET LOCAL app.tenant = 1", "SELECT set_config('app.tenant', $1, true)"}) {
    EXPECT_EQ(EffectsOfSql(sql).sets, Effects::Sets::kCustomSettings) << sql;
  }
  for (const char* sql :
       {"SET LOCAL search_path = 'a.b'", "SET LOCAL ROLE r", "SELECT set_config($1, 'a.b', true)",
        "SELECT set_config('a.b', '', true), \"set_config\"('role', 'r', true)"}) {
    EXPECT_EQ(EffectsOfSql(sql).sets, Effects::Sets::kAnySetting) << sql;
  }
  EXPECT_FALSE(EffectsOfSql("SET CONSTRAINTS ALL DEFERRED").ChangesMeaning());
}

TEST(EffectsTest, OnlyPlainReadsAreTakenNotToWrite) {
  EXPECT_FALSE(EffectsOfSql("WITH w AS (TABLE t) SELECT count(*) FROM w").writes);
  for (const char* sql : {"SELECT nextval('s')", "SELECT FROM t FOR KEY SHARE", "SELECT f()",
                          "WITH w AS (DELETE FROM t) SELECT", "ANALYZE"}) {
    EXPECT_TRUE(EffectsOfSql(sql).writes) << sql;
  }
}

TEST(PlaceholdersTest, OneThatIsOnlyHandedBackOrUnusedIsNotComputedWith) {
  EXPECT_EQ(ComputedWith("SELECT $1, $2 AS a, $3 b, $4 + 1, f($5, $6), $8;", 8), "00011100");
  EXPECT_EQ(ComputedWith("DELETE FROM t WHERE a = $1 RETURNING $1, $2", 2), "10");
  EXPECT_EQ(ComputedWith("SELECT $1 UNION SELECT $2", 2), "11");
  EXPECT_EQ(ComputedWith("SELECT $1 ISNULL, '$2' FROM (SELECT $3) s ORDER BY a, $4", 4), "1011");
}

}  // namespace
}  // namespace pgkeel
