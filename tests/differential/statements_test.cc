// Statements of every kind give the answers, and leave the tables, that they do directly.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <future>
#include <string>

#include "tests/differential/through_pgkeel.h"
#include "tests/differential/twin_test.h"
#include "tests/support/values.h"

namespace pgkeel::test {
namespace {

using DifferentialStatementsTest = TwinTest;

TEST_F(DifferentialStatementsTest, ValuesAndColumnsAreTheSame) {
  CompareEach({
      {"SELECT * FROM goods ORDER BY id"},
      {"SELECT * FROM goods WHERE false"},
      {"SELECT FROM goods"},
      {"SELECT 1 AS n, 2 AS n, NULL, 'x'::char(3), B'101'::bit(3), '1:02'::interval minute to "
       "second"},
      {"SELECT g, ARRAY[quality], ROW(2, 'm m')::extent, ARRAY[rebate] FROM goods g ORDER BY id"},
      {"SELECT 0.1::float8 + 0.2, 1e-320::float8, 'NaN'::numeric, 1e30::numeric, 4294967295::oid"},
      {"SELECT '{{1,2},{3,NULL}}'::int[], ARRAY[box '(1,1),(0,0)', box '(3,3),(2,2)'], "
       "int4range(1, 5)"},
      {R"(SELECT '{"b": 1,  "a": [1.50]}'::json, jsonb_path_query_array('[1, 2]', '$[*] ? (@ > 1)'))"},
      {"SELECT date '03/04/2025', timestamptz '03/04/2025 12:00', 'infinity'::date, date "
       "'0044-03-15 BC'"},
      {"SELECT $1::date, $2::timestamp, $3::date[]",
       {Text("03/04/2025"), Text("01.02.03 04:05"), Array({Text("05/06/2025")})}},
      {"SELECT added::text, checked::text, keeps::text, to_jsonb(checked) FROM goods ORDER BY id"},
      {"SELECT to_char(added, 'TMDay TMMonth'), to_char(cost, 'L99D99') FROM goods ORDER BY id"},
      {"SELECT sum(price), '1,5'::money, $1::money FROM goods", {Text("1.234")}},
      {"SELECT tableoid::regclass, guests FROM visits WHERE day = $1", {Text("03/04/2025")}},
      {"SELECT id, rank() OVER (ORDER BY cost), sum(stock) FROM goods GROUP BY ROLLUP (id, cost)"
       " ORDER BY 1, 2, 3"},
      {"WITH RECURSIVE up AS (SELECT 1 n UNION ALL SELECT n * 3 FROM up WHERE n < 50) TABLE up"},
      {"SELECT n, repeat('x', 9000) FROM generate_series(1, 16) n"},  // more than one chunk
      {"/* COMMIT; */ VALUES ($x$;$x$, E'\\'') ; -- BEGIN"},
      {"EXPLAIN (COSTS OFF) SELECT * FROM visits WHERE day = '03/04/2025'"},
      {"SHOW DateStyle"},
      {"SELECT current_user, current_schemas(false), current_setting('client_min_messages'),"
       " current_setting('synchronous_commit'), current_setting('lc_messages')"},
  });
}

TEST_F(DifferentialStatementsTest, ErrorsAndNoticesAreTheSame) {
  const Step chatter = {
      "DO $$BEGIN RAISE DEBUG 'a'; RAISE LOG 'b'; RAISE INFO 'c';"
      " RAISE NOTICE 'd'; RAISE WARNING 'e'; END$$"};
  Compare(
      Effect::kNone,
      {
          {{{"SELECT ratio(6, id) FROM goods ORDER BY id"},
            {"SELECT safe_ratio(1, $1)", {Int(0)}}}},
          {{chatter}},
          {.steps = {chatter}, .settings = {{"client_min_messages", "error"}}},
          {.steps = {chatter}, .settings = {{"client_min_messages", "log"}}},
          {{{"SELECT set_config('client_min_messages', 'error', true)"}, chatter}},
          // The caller's own words and codes, though PostgreSQL uses them for other things.
          {{{"DO $$BEGIN RAISE WARNING 'canceling wait for synchronous replication due to user"
             " request'; END$$"}}},
          {.steps = {{"DO $$BEGIN RAISE NOTICE 'once'; RAISE 'cached plan must not change result"
                      " type' USING ERRCODE = '0A000'; END$$"}},
           .errors = {"0A000"}},
          {.steps = {{"DO $$BEGIN RAISE 'no' USING ERRCODE = '57014', DETAIL = 'd', HINT = 'h',"
                      " SCHEMA = 's', TABLE = 't', CONSTRAINT = 'c', DATATYPE = 'y'; END$$"}},
           .errors = {"57014"}},
          {.steps = {{"SELECT ratio(1, $1)", {Int(0)}}}, .errors = {"22012"}},
          {.steps = {{"SELECT ratio(4, 2)"}, {"SELECT ratio(1, 0)"}, {"SELECT ratio(9, 3)"}},
           .errors = {"22012"}},
          {.steps = {{"SELECT 6 / (3 - n) FROM generate_series(1, 5) n"}}, .errors = {"22012"}},
          {.steps = {{"SELECT evaluate('SELECT lost FROM goods')"}}, .errors = {"42703"}},
          {.steps = {{"SELECT 'ü', nme FROM goods"}}, .errors = {"42703"}},
          {.steps = {{"SELECT 1 FROM FROM"}}, .errors = {"42601"}},
          {.steps = {{"SELECT '{\"a\": }'::jsonb"}}, .errors = {"22P02"}},
          {.steps = {{"SELECT $1::date", {Text("2025-02-30")}}}, .errors = {"22008"}},
          {.steps = {{"INSERT INTO goods (id, name) VALUES (1, 'again')"}}, .errors = {"23505"}},
          {.steps = {{"UPDATE goods SET name = NULL WHERE id = 1"}}, .errors = {"23502"}},
          {.steps = {{"INSERT INTO visits VALUES ('2030-01-01', 1)"}}, .errors = {"23514"}},
          {.steps = {{"DELETE FROM goods"}},
           .settings = {{"role", "auditor"}},
           .errors = {"42501"}},
          {.steps = {{"DELETE FROM goods"}}, .errors = {"25006"}, .read_only = true},
      });
}

TEST_F(DifferentialStatementsTest, WritesAndTheirTriggersHaveTheSameEffect) {
  const auto order = [](int amount) {
    return Step{"INSERT INTO orders (amount) VALUES ($1) RETURNING *", {Int(amount)}};
  };
  Compare(Effect::kRows,
          {
              {.steps = {order(60)}, .settings = {{"role", "clerk"}, {"app.tenant", "a"}}},
              {.steps = {order(0)}, .errors = {"22012"}},
              {.steps = {order(600)}, .errors = {"ZZ001"}},
              {.steps = {order(70), {"INSERT INTO orders (good, amount) VALUES (99, 1)"}},
               .errors = {"23503"}},
              {{{"INSERT INTO goods (id, name, stock) VALUES ($1, 'pot', 1) ON CONFLICT (id)"
                 " DO UPDATE SET stock = goods.stock + 1 RETURNING stock",
                 {Int(4)}}}},
              {{{"UPDATE visits SET day = date '2025-03-04' + (date '2025-04-03' - day)"}}},
              {{{"WITH gone AS (DELETE FROM orders RETURNING amount)"
                 " INSERT INTO trail SELECT count(*) FROM gone"}}},
              {.steps = {{"INSERT INTO letters (id, body) SELECT max(id) + 1, $1 FROM letters"
                          " RETURNING *",
                          {Text("new")}}},
               .settings = {{"role", "clerk"}, {"app.tenant", "b"}}},
          });
}

TEST_F(DifferentialStatementsTest, DdlHasTheSameEffect) {
  Compare(
      Effect::kSchema,
      {
          {{{"DROP TABLE IF EXISTS draft CASCADE"},
            {"CREATE TABLE draft AS SELECT id, added FROM goods"},
            {"ALTER TABLE draft ADD due date DEFAULT '03/04/2025', ALTER id TYPE numeric(5, 1)"},
            {"CREATE VIEW drafts AS TABLE draft"},
            {"SELECT * FROM drafts ORDER BY id"}}},
          {{{"ALTER TABLE gauges ALTER reading TYPE int"},
            {"SELECT gauge(), * FROM gauges WHERE reading = $1", {Int(7)}}}},
          {{{"DO $$BEGIN ALTER TABLE gauges ALTER reading TYPE numeric; END$$"},
            {"SELECT * FROM gauges WHERE reading = $1", {Int(7)}}}},
          {{{"DROP TYPE IF EXISTS tint"}}},
          {.steps = {{"CREATE TABLE goods ()"}}, .errors = {"42P07"}},
          {.steps = {{"DROP TYPE grade"}}, .errors = {"2BP01"}},
          {.steps = {{"CREATE TEMP TABLE scratch AS SELECT 1 AS n"}, {"TABLE scratch"}},
           .errors = {"42P01"},
           .pins = true},
          {{{"TRUNCATE trail"}, {"ANALYZE trail"}, {"NOTIFY news, 'x'"}}},
      });
}

TEST_F(DifferentialStatementsTest, StatementsThatRefuseABlockRunAlike) {
  Compare(Effect::kSchema,
          {
              {.steps = {{"VACUUM goods"}}, .errors = {"25001"}},
              {.steps = {{"CREATE INDEX CONCURRENTLY IF NOT EXISTS by_name ON goods (name)"}},
               .errors = {"25001"}},
              {.steps = {{"CALL log_twice($1)", {Int(2)}}},
               .settings = {{"app.tenant", "a"}},
               .errors = {"2D000"}},
              {.steps = {{"CALL log_twice($1)", {Int(0)}}}, .errors = {"22012", "2D000"}},
          });
}

TEST_F(DifferentialStatementsTest, SavepointsCursorsAndLocksWorkAlike) {
  Compare(Effect::kRows,
          {
              {.steps = {{"INSERT INTO trail VALUES ('kept')"},
                         {"SAVEPOINT s"},
                         {"INSERT INTO orders (amount) VALUES (900)"},
                         {"ROLLBACK TO s"},
                         {"RELEASE s"}},
               .needs_block = true},
              {.steps = {{"SAVEPOINT s"},
                         {"SELECT ratio(1, 0)"},
                         {"SELECT $1 < $2", {Int(9), Int(10)}},
                         {"ROLLBACK TO SAVEPOINT s"},
                         {"SELECT $1 + $2", {As(Type::kInt8, Int(9)), As(Type::kInt8, Int(10))}},
                         {"INSERT INTO trail VALUES ('recovered')"}},
               .errors = {"22012"},
               .needs_block = true},
              {.steps = {{"DECLARE c SCROLL CURSOR FOR SELECT id, quality FROM goods WHERE id > $1"
                          " ORDER BY id",
                          {Int(0)}},
                         {"FETCH 2 FROM c"},
                         {"MOVE LAST IN c"},
                         {"FETCH BACKWARD ALL FROM c"},
                         {"CLOSE c"},
                         {"DECLARE c CURSOR FOR SELECT reading FROM gauges FOR UPDATE"},
                         {"FETCH 2 FROM c"},
                         {"CLOSE c"}},
               .needs_block = true},
              {.steps = {{"DECLARE held CURSOR WITH HOLD FOR SELECT ratio(2, 1)"}},
               .needs_block = true},
              {.steps = {{"SET CONSTRAINTS ALL IMMEDIATE"},
                         {"INSERT INTO orders (amount) VALUES (51)"},
                         {"SELECT count(*) FROM trail"}},
               .needs_block = true},
              {.steps = {{"LOCK TABLE gauges IN SHARE MODE NOWAIT"},
                         {"SELECT mode FROM pg_locks WHERE relation = 'gauges'::regclass AND"
                          " pid = pg_backend_pid()"}},
               .needs_block = true},
          });
}

TEST_F(DifferentialStatementsTest, TheSnapshotIsTakenOnlyAfterALockIsGranted) {
  Call call = {.steps = {{"LOCK TABLE gauges"},
                         {"INSERT INTO gauges SELECT max(id) + 1, 0 FROM gauges WHERE $1 < $2"
                          " RETURNING id",
                          {As(Type::kInt8, Int(1)), As(Type::kInt8, Int(2))}}},
               .isolation = v1::ISOLATION_REPEATABLE_READ};
  const auto behind_a_writer = [&](const std::string& name, const auto& run) {
    std::future<Transcript> answer;  // outlives the writer, whose lock it waits for
    Sql writer = cluster().Connect(name);
    writer.Exec("BEGIN; INSERT INTO gauges SELECT max(id) + 1, 1 FROM gauges");
    answer = std::async(std::launch::async, run);
    EXPECT_TRUE(Eventually(
        [&] { return writer.Number("SELECT count(*) FROM pg_locks WHERE NOT granted") > 0; }));
    writer.Exec("COMMIT");
    return answer.get();
  };
  StartWithOneConnection();
  for (const CallSettings& settings :
       {CallSettings{}, CallSettings{{"app.tenant", "a"}, {"role", "clerk"}}, CallSettings{}}) {
    call.settings = settings;
    for (const Route route : {Route::kAtomicBatch, Route::kTransaction}) {
      const Transcript expected =
          behind_a_writer(twin(), [&] { return direct().Run(call, route); });
      EXPECT_THAT(expected.errors(), testing::IsEmpty());
      EXPECT_TRUE(
          Agree(expected,
                behind_a_writer(database(), [&] { return ThroughPgkeel(server(), call, route); })))
          << Describe(call, route);
    }
  }
  EXPECT_TRUE(TablesAgree());
}

}  // namespace
}  // namespace pgkeel::test
