// Statements without their values, and their totals.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <rapidcheck/gtest.h>

#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "absl/strings/str_replace.h"
#include "server/monitor/statement_totals.h"
#include "server/sql/shape.h"

namespace pgkeel {
namespace {

Shape ShapeOfSql(const std::string& sql) { return ShapeOf(Words(sql)); }

TEST(ShapeTest, EveryKindOfLiteralGoes) {
  for (const auto& [sql, shape] : std::vector<std::pair<std::string, std::string>>{
           {"SELECT 1, -2.5e3, .5, 0xFF, 1_000", "SELECT ?, -?, ?, ?, ?"},
           {R"(SELECT 'a''b', E'\'c', U&'d', B'1', X'f', $t$e$t$)", "SELECT ?, ?, ?, ?, ?, ?"},
           {"SELECT 'a'\n'b', date '2020-01-01', true, a IS NOT TRUE",
            "SELECT ?, date ?, ?, a IS NOT TRUE"},
           {"/* a */ SELECT \"N\"\n\t FROM t -- b\nWHERE n<=$1::int",
            "SELECT \"N\" FROM t WHERE n<=$1::int"},
           {"ALTER ROLE r PASSWORD 'p'", "ALTER ROLE r PASSWORD ?"},
           {"DO $$BEGIN PERFORM 'a'; END$$", "DO ?"},
           {"SET app.user = alice", "SET app.user = ?"},
           {"ALTER ROLE r SET app.user = alice", "ALTER ROLE r SET app.user = ?"},
           {"SET search_path TO \"a\", b", "SET search_path TO ?, ?"},
           {"SELECT f(1, 2) WHERE n IN (1, 2, 3) AND a = ARRAY[$1, $2]",
            "SELECT f(?, ?) WHERE n IN (?, ...) AND a = ARRAY[$1, ...]"},
           {"VALUES (1, 'a'), (2, 'b'), (3, NULL)", "VALUES (?, ?), ..., (?, NULL)"}}) {
    EXPECT_EQ(ShapeOfSql(sql).text, shape);
  }
}

TEST(ShapeTest, NothingIsShownAfterAStringWhoseEndIsInDoubt) {
  for (const std::string& sql : std::vector<std::string>{
           "SELECT 'it's hush'", "SELECT 'it's hush, isn't it'", "SELECT 'a' hush 'b",
           "SELECT 'hush", "'hush", R"(SELECT 'a\' hush \'')", "SELECT $$hush", "SELECT 1 /* hush",
           "x 'hush", "SELECT '" + std::string(40'000, 'x') + " hush"}) {
    EXPECT_THAT(ShapeOfSql(sql).text,
                testing::AllOf(testing::Not(testing::HasSubstr("hush")), testing::EndsWith("...")))
        << sql.substr(0, 40);
  }
}

TEST(ShapeTest, TheLengthOfAListChangesNoFingerprint) {
  EXPECT_EQ(ShapeOfSql("SELECT a IN (1)").fingerprint,
            ShapeOfSql("select A in ($1,$2,$3)").fingerprint);
  EXPECT_EQ(ShapeOfSql("VALUES (1, 2)").fingerprint, ShapeOfSql("VALUES (3,4),(5,6)").fingerprint);
  EXPECT_NE(ShapeOfSql("SELECT f(1)").fingerprint, ShapeOfSql("SELECT f(1, 2)").fingerprint);
  EXPECT_NE(ShapeOfSql("SELECT a <= 1").fingerprint, ShapeOfSql("SELECT a <> 1").fingerprint);
}

RC_GTEST_PROP(ShapeTest, AStringsContentNeverShows, ()) {
  const auto content =
      *rc::gen::container<std::string>(rc::gen::elementOf(std::string("Z'\\\"$-/* \n;")));
  const Shape shape =
      ShapeOfSql("SELECT '" + absl::StrReplaceAll(content, {{"'", "''"}}) + "' FROM t");
  RC_ASSERT(shape.text == "SELECT ? FROM t" || shape.text == "SELECT ? ...");
}

TEST(StatementTotalsTest, ManyShapesLeaveTheCostlyOnesAndBoundedMemory) {
  StatementTotals totals;
  const auto add = [&](std::uint64_t number, Duration time) {
    totals.Add(std::make_shared<const Shape>(Shape{std::to_string(number), number}),
               {.time = time});
  };
  add(0, 1s);
  for (std::uint64_t number = 1; number < 20'000; ++number) add(number, 1ms);

  const v1::ListStatementsResponse all = totals.Report(0, SIZE_MAX);
  EXPECT_LE(all.statements_size(), StatementTotals::kMaxShapes);
  EXPECT_EQ(all.statements_size() + all.forgotten(), 20'000U);
  EXPECT_EQ(all.statements(0).sql(), "0");
  const v1::ListStatementsResponse some = totals.Report(0, 1000);
  EXPECT_LE(some.ByteSizeLong(), 1000U);
  EXPECT_EQ(some.statements_size() + some.omitted(), all.statements_size());
}

}  // namespace
}  // namespace pgkeel
