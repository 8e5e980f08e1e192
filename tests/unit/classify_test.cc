// What the classifier makes of SQL.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <rapidcheck/gtest.h>

#include <string>
#include <tuple>

#include "absl/strings/str_replace.h"
#include "server/sql/classify.h"

namespace pgkeel {
namespace {

using Scope = Classification::Scope;

void ExpectScope(Scope scope, const std::vector<std::string>& statements) {
  for (const std::string& sql : statements)
    EXPECT_EQ(Classify(sql).scope, scope) << sql.substr(0, 80);
}

TEST(ClassifyTest, SessionStatementsAreRefusedHoweverTheyAreDressed) {
  const std::string filler(100'000, 'x');
  ExpectScope(Scope::kRefused, {"begin",
                                "START TRANSACTION",
                                "END",
                                "abort",
                                "ROLLBACK AND CHAIN",
                                ";;Commit",
                                "/* a /* nested */ b */ COMMIT",
                                "--x\rCOMMIT",
                                "/*" + filler + "*/COMMIT",
                                "COMMIT /*" + filler + "*/",
                                "COMMIT 'unterminated",
                                "PREPARE TRANSACTION 'x'",
                                "SET SESSION x = 1",
                                "SET local.x = 1",
                                "SET ROLE r",
                                "RESET ALL",
                                "SET TRANSACTION READ WRITE",
                                "EXECUTE p",
                                "UNLISTEN *",
                                "LOAD 'x'",
                                "COPY t (a, b) FROM stdin",
                                "COPY (SELECT a FROM t) TO STDOUT",
                                "SELECT 1;COMMIT",
                                "SELECT 'é'; SELECT 'é",
                                "",
                                " ; "});
}

TEST(ClassifyTest, LookalikesAreNotRefused) {
  ExpectScope(
      Scope::kAnywhere,
      {"SELECT 'a; COMMIT'", "SELECT $q$;$q$;", "SELECT E'\\';' -- ; x", "SELECT \"a;b\"",
       "UPDATE t SET a = 1", "COPY t FROM '/file'", "COPY (SELECT 1 FROM stdin) TO '/file'",
       "CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2)",
       "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; SELECT 2; END",
       "DO $$BEGIN CREATE TEMP TABLE t () ON COMMIT DROP; RAISE 'commit'; END$$",
       "REFRESH MATERIALIZED VIEW CONCURRENTLY v", "SELECT * FROM JSON_TABLE(syntax of the future)",
       "SELECT 'unterminated", "/* unterminated", "beginning"});
}

TEST(ClassifyTest, KnowsWhatNeedsATransactionAndWhatRefusesOne) {
  ExpectScope(Scope::kTransaction,
              {"SAVEPOINT s", "RELEASE s", "ROLLBACK TO s", "ROLLBACK WORK TO SAVEPOINT s",
               "SET LOCAL a = 1", "SET CONSTRAINTS ALL DEFERRED", "FETCH 1 c"});
  ExpectScope(Scope::kStandalone,
              {"vacuum", "CREATE UNIQUE INDEX CONCURRENTLY ON t (a)", "DROP DATABASE d",
               "ALTER SYSTEM RESET ALL", "DO $x$BEGIN PERFORM 1; COMMIT; END$x$"});
}

TEST(ClassifyTest, CountsTablesButNotCommasOrWordsInStrings) {
  for (const char* sql :
       {"SELECT 1 FROM a, b", "SELECT 1 FROM a JOIN b USING (x)", "UPDATE a SET x = 1 FROM b",
        "DELETE FROM a USING b", "SELECT DISTINCT FROM f(1) x, b"}) {
    EXPECT_TRUE(Classify(sql).complexity.several_tables) << sql;
  }
  for (const char* sql :
       {"SELECT a, b FROM t ORDER BY a, b", "SELECT extract(day FROM a), b FROM t",
        "SELECT a IS DISTINCT FROM b, c FROM t", "SELECT 1 FROM f(1, 2)", "SELECT 'join' -- join",
        "UPDATE t SET a = 1, b = 2", "SELECT \"join\" FROM t FOR UPDATE"}) {
    EXPECT_FALSE(Classify(sql).complexity.several_tables) << sql;
  }
}

TEST(ClassifyTest, FindsSubqueriesGroupingAndExplain) {
  EXPECT_TRUE(Classify("SELECT 1 WHERE a IN (SELECT 1)").complexity.subquery);
  EXPECT_FALSE(Classify("(SELECT '(select')").complexity.subquery);
  EXPECT_TRUE(Classify("SELECT 1 GROUP /* x */ BY a").complexity.grouped);
  EXPECT_FALSE(Classify("SELECT f() WITHIN GROUP (ORDER BY a)").complexity.grouped);
  EXPECT_TRUE(Classify("EXPLAIN (ANALYZE) SELECT 1").explain_analyze);
  EXPECT_FALSE(Classify("EXPLAIN SELECT 'analyze'").explain_analyze);
}

TEST(ClassifyTest, TimeLiteralsAndUtilityStatementsAreNotCached) {
  EXPECT_TRUE(Classify("SELECT now(), 'known'").cacheable);
  for (const char* sql :
       {"SELECT ' NOW '::timestamp", "SELECT date $$today$$", "SELECT '[yesterday,)'::daterange",
        "SELECT 1 INTO t", "CREATE TABLE t ()"}) {
    EXPECT_FALSE(Classify(sql).cacheable) << sql;
  }
}

TEST(ClassifyTest, TheFingerprintIgnoresConstantsCaseAndSpacing) {
  const auto fingerprint = Classify("SELECT a FROM t WHERE b = 'x'").shape->fingerprint;
  EXPECT_EQ(Classify("select a\nfrom T /* c */ where b=42").shape->fingerprint, fingerprint);
  EXPECT_NE(Classify("SELECT a FROM u WHERE b = 'x'").shape->fingerprint, fingerprint);
}

// Each ~ stands for a list of any length.
TEST(ClassifyTest, ALongTextIsClassifiedAsAShortOneIs) {
  const auto traits = [](const Classification& kind) {
    return std::tuple(kind.scope, kind.session.copy, kind.session.state, kind.session.takes_lock,
                      kind.session.control, kind.session.objection, kind.effects.sets,
                      kind.effects.outdates, kind.effects.changes_schema,
                      kind.effects.outlives_reset);
  };
  std::string list = "a";
  while (list.size() < 100'000) list += ", a";
  for (const char* sql : {"COPY t (~) FROM STDIN",
                          "COPY t (~) TO STDOUT",
                          "COPY t (~) FROM '/file'",
                          "COPY (SELECT f(~) FROM stdin) TO '/file'",
                          "COPY (SELECT ~ FROM t) TO STDOUT",
                          "SELECT ~, pg_try_advisory_lock_shared (1)",
                          "SELECT ~, setseed(0)",
                          "SELECT ~, set_config('a', 'b', true)",
                          "SELECT ~, set_config('client_encoding', 'x', true)",
                          "SELECT ~ INTO TEMP t",
                          "SELECT ~, 'pg_advisory_lock(1) set_config('",
                          "INSERT INTO t VALUES (~), (pg_advisory_lock(1))",
                          "CREATE TABLE t AS SELECT ~, pg_advisory_lock(1)",
                          "CREATE OR REPLACE VIEW v AS SELECT ~, pg_advisory_lock(1)",
                          "ALTER TABLE t ADD UNIQUE (~), ALTER a TYPE text",
                          "DO $$BEGIN PERFORM ~; SET search_path = a; END$$",
                          "DO LANGUAGE plpgsql $$BEGIN PERFORM ~; COMMIT; END$$",
                          "DO $$BEGIN PERFORM ~; UPDATE t SET a = 1; END$$",
                          "ROLLBACK /* ~ */ TO s",
                          "SET -- ~\n LOCAL a = 1",
                          "CREATE INDEX /* ~ */ CONCURRENTLY ON t (a)"}) {
    EXPECT_EQ(traits(Classify(absl::StrReplaceAll(sql, {{"~", list}}))),
              traits(Classify(absl::StrReplaceAll(sql, {{"~", "a"}}))))
        << sql;
  }
}

RC_GTEST_PROP(ClassifyTest, AQueryWithOtherNumbersIsClassifiedAsIfItWereNew, ()) {
  const auto piece = rc::gen::element<std::string>(
      "1", "23", "4.5", "6e7", ".", " ", " ", ", ", "'", "\"", "$$", "$8", "\\", "E'", "U&", "/*",
      "*/", "--", "\n", ";", "(", ")", "t", "é", " IN (", " FROM ", " LIMIT ", " INTO ", "'now'",
      " set_config(", " pg_advisory_lock(", "::");
  const auto traits = [](const Classification& kind) {
    const auto& names = kind.suspicion.names;
    return std::tuple(kind.scope, kind.is_query, kind.cacheable, kind.casts_parameters,
                      kind.effects.sets, kind.effects.runs_user_code, kind.effects.writes,
                      kind.session.state, kind.suspicion.of,
                      names == nullptr ? std::vector<std::string>() : *names,
                      kind.complexity.many_rows, kind.shape->text, kind.shape->fingerprint);
  };
  Classifier classifier;
  for (int i = 0; i < 20; ++i) {
    std::string sql = *rc::gen::element<std::string>("SELECT ", "update ", "EXPLAIN (ANALYZE ");
    for (const std::string& one : *rc::gen::container<std::vector<std::string>>(8, piece))
      sql += one;
    RC_LOG() << sql << '\n';
    RC_ASSERT(traits(classifier.Classify(sql)) == traits(Classify(sql)));
  }
}

TEST(ClassifyTest, QueriesThatDifferOnlyInNumbersAreScannedOnce) {
  Classifier classifier;
  classifier.Classify(R"(SELECT "a 1" FROM t2 WHERE b = 'c 3' AND d = 45)");
  EXPECT_NE(classifier.Find(R"(SELECT "a 1" FROM t2 WHERE b = 'c 3' AND d = 678)"), nullptr);
  EXPECT_EQ(classifier.Find(R"(SELECT "a 9" FROM t2 WHERE b = 'c 3' AND d = 45)"), nullptr);
  EXPECT_EQ(classifier.Find(R"(SELECT "a 1" FROM t9 WHERE b = 'c 3' AND d = 45)"), nullptr);
}

RC_GTEST_PROP(ClassifyTest, NothingAfterACommitHidesIt, ()) {
  const auto piece =
      rc::gen::element<std::string>("'", "\"", "$$", "$a$", "E'\\", "U&'", "/*", "*/", "--", "\n",
                                    ";", "(", ")", " ", "é", "1", "x", "DO", "\\u", "$1");
  std::string tail;
  for (const std::string& one : *rc::gen::container<std::vector<std::string>>(piece)) tail += one;
  RC_ASSERT(Classify("COMMIT " + tail).scope == Scope::kRefused);
  RC_ASSERT(Classify("DO " + tail).scope != Scope::kTransaction);
}

}  // namespace
}  // namespace pgkeel
