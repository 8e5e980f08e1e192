// Chosen runs of steps give in a Session what they give on a connection.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <set>
#include <string>
#include <vector>

#include "tests/differential/twin_session_test.h"
#include "tests/support/pool_watch.h"
#include "tests/support/values.h"

namespace pgkeel::test {
namespace {

constexpr const char* kShowSettings =
    "SELECT nullif(current_setting('app.tenant', true), ''), current_user, current_schemas(false),"
    " date '03/04/2025', timestamptz '2025-01-01 00:00+00', interval '1 day', fixed_day()";
constexpr const char* kShowJots = "TABLE jots ORDER BY 1, 2";

struct Story {
  std::vector<SessionStep> steps;
  // The SQLSTATEs that the direct connection gives, as in Call.
  std::set<std::string> errors;
  CallSettings settings;
};

class DifferentialSessionTest : public TwinSessionTest {
 protected:
  // Between the steps, another caller uses and resets the connection if the session let it go.
  void Tell(const std::vector<Story>& stories) {
    StartWithOneConnection();
    for (const Story& story : stories) {
      errors_.clear();
      if (Agrees(story)) {
        EXPECT_EQ(errors_, story.errors) << Describe(story.steps.front());
      }
      ASSERT_TRUE(ComesToLend(server(), 0));
      EXPECT_TRUE(TablesAgree()) << Describe(story.steps.front());
      for (Sql* side : {&sql(), &twin_sql()}) side->Exec("DELETE FROM jots; DELETE FROM trail");
    }
  }

 private:
  bool Agrees(const Story& story) {
    Pair pair(*this, story.settings);
    std::string so_far;
    for (const SessionStep& step : story.steps) {
      so_far += Describe(step);
      if (const testing::AssertionResult same = StepAgrees(pair, step); !same) {
        ADD_FAILURE() << so_far << same.message();
        return false;
      }
      if (pair.last.HoldsAConnection()) continue;
      EXPECT_EQ(Query(server(), "SELECT tenant()").Text(), "NULL") << so_far;
    }
    return true;
  }
};

TEST_F(DifferentialSessionTest, TransactionsBeginAndEndAlike) {
  const char* jot = "INSERT INTO jots VALUES (1, 1)";
  const char* mode =
      "SELECT current_setting('transaction_isolation'), current_setting('transaction_read_only')";
  Tell({
      {{"COMMIT", "ROLLBACK", "END", "ABORT", "BEGIN", "BEGIN", jot, "END", kShowJots}},
      {{"SAVEPOINT s", "RELEASE s", "ROLLBACK TO s", "COMMIT AND CHAIN"}, {"25P01"}},
      {{"LOCK TABLE gate"}, {"25P01"}},
      {{"DECLARE c CURSOR FOR SELECT 1"}, {"25P01"}},
      {{"SET LOCAL app.tenant = 'a'", "SET CONSTRAINTS ALL IMMEDIATE", "SET TRANSACTION READ ONLY",
        kShowSettings}},
      {{"START TRANSACTION ISOLATION LEVEL SERIALIZABLE, READ ONLY", mode, "COMMIT AND CHAIN", mode,
        jot, "ROLLBACK AND CHAIN", mode, "ROLLBACK", mode},
       {"25006"}},
      {{"BEGIN", "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", mode,
        "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE", "COMMIT"},
       {"25001"}},
      {{"SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY", mode, jot, "BEGIN READ WRITE", jot,
        "COMMIT"},
       {"25006"}},
      {{"BEGIN", jot, "SAVEPOINT s", jot, "SELECT 1", "RELEASE s", "ROLLBACK TO s", kShowJots,
        "COMMIT"},
       {"23505", "25P02"}},
      {{"BEGIN", jot, "SELECT 1 / 0", "COMMIT AND CHAIN", kShowJots, "COMMIT"}, {"22012"}},
      {{"BEGIN", "INSERT INTO orders (amount) VALUES (600)", "COMMIT", "SELECT 1"}, {"ZZ001"}},
      {{"BEGIN", "INSERT INTO orders (amount) VALUES (60)", "COMMIT",
        "INSERT INTO orders (amount) VALUES (70)"}},
      {{"VACUUM jots", "CALL log_twice(2)", "CALL log_twice(0)", "BEGIN", "VACUUM jots", "ABORT"},
       {"22012", "25001"}},
      {{"BEGIN", jot, "SAVEPOINT s", kSleepUntilCancelled, "ROLLBACK TO s", "COMMIT", kShowJots},
       {"57014"}},
      {{"BEGIN", jot}},  // and is closed
  });
}

TEST_F(DifferentialSessionTest, SettingsLastAsLongAsOnAConnection) {
  const CallSettings given = {
      {"app.tenant", "a"}, {"search_path", "north, public"}, {"TimeZone", "Asia/Tokyo"}};
  const char* change = "SET app.tenant = 'b'";
  std::vector<Story> stories;
  for (const CallSettings& settings : {CallSettings{}, given}) {
    for (const std::vector<SessionStep>& steps : std::vector<std::vector<SessionStep>>{
             {change, "SET TIME ZONE 'America/Lima'", "RESET app.tenant", "SET TIME ZONE DEFAULT"},
             {change, "SET DateStyle = 'SQL, DMY'", "SET IntervalStyle = iso_8601", "RESET ALL"},
             {change, "SET ROLE clerk", "SET search_path = south, public", "DISCARD ALL"},
             {"SET ROLE auditor", "RESET ALL", "RESET ROLE"},
             {"RESET ALL", "RESET search_path", "DISCARD ALL"},
             {"BEGIN", change, "ROLLBACK", "BEGIN", change, "COMMIT"},
             {"BEGIN", "SAVEPOINT s", change, "ROLLBACK TO s", "SET LOCAL app.tenant = 'c'", "END"},
             {change, "BEGIN", "RESET ALL", "ROLLBACK", "BEGIN", "RESET app.tenant", "COMMIT"},
             {"BEGIN", "SET LOCAL app.tenant TO DEFAULT", "SET LOCAL DateStyle = German", "END"},
             {Bound("SELECT set_config($1, $2, $3)", {Text("app.tenant"), Text("c"), Bool(false)})},
             {"UPDATE pg_settings SET setting = 'Pacific/Apia' WHERE name = 'TimeZone'"},
             {Scripted({change, "RESET ALL", kShowSettings}),
              Pipelined({change, "RESET app.tenant", kShowSettings})},
         }) {
      Story& story = stories.emplace_back(Story{.settings = settings});
      for (const SessionStep& step : steps) {
        story.steps.insert(story.steps.end(), {step, kShowSettings});
      }
    }
  }
  stories.push_back({{"SET no_such_thing = 1", "SET work_mem = 'lots'", kShowSettings, "BEGIN",
                      "DISCARD ALL", "ROLLBACK"},
                     {"42704", "22023", "25001"}});
  stories.push_back({{"SET client_min_messages = error", "SELECT safe_ratio(1, 0)", "COMMIT",
                      "INSERT INTO orders (amount) VALUES (60)", "SHOW client_min_messages"}});
  stories.push_back({{"SET standard_conforming_strings = off", "SET escape_string_warning = off",
                      R"(SELECT 'a\'; COMMIT; --')", Scripted({R"(SELECT 'a\tb')", "SELECT 2"})}});
  Tell(stories);
}

TEST_F(DifferentialSessionTest, ObjectsLastAsLongAsOnAConnection) {
  const SessionStep by_id = Bound("SELECT * FROM scratch WHERE n = $1", {Int(1)});
  const char* locks =
      "SELECT objid, mode FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()"
      " ORDER BY 1, 2";
  Tell({
      {{"CREATE TEMP TABLE scratch AS SELECT 1 AS n", by_id, by_id, "DROP TABLE scratch",
        "SELECT 1 AS n, 'x' AS more INTO TEMP scratch", by_id, "DISCARD TEMP", by_id},
       {"42P01"}},
      {{"TABLE gauges", "CREATE TABLE pg_temp.gauges AS SELECT 'mine' AS n", "TABLE gauges",
        "DISCARD ALL", "TABLE gauges"}},
      {{"CREATE TEMP TABLE scratch (n int) ON COMMIT DELETE ROWS", "INSERT INTO scratch VALUES (1)",
        "TABLE scratch"}},
      {{"BEGIN", "CREATE TEMP TABLE scratch ON COMMIT DROP AS SELECT 1 AS n", by_id, "COMMIT",
        by_id},
       {"42P01"}},
      {{"CREATE TEMP SEQUENCE s", "SELECT nextval('s')", "SELECT currval('s'), lastval()"}},
      {{"CREATE FUNCTION pg_temp.f() RETURNS int RETURN 4", "SELECT pg_temp.f()"}},
      {{"PREPARE p (int) AS SELECT $1 + 1", "EXECUTE p (1)", "PREPARE p AS SELECT 2",
        "DEALLOCATE p", "EXECUTE p (1)"},
       {"42P05", "26000"}},
      {{"BEGIN", "PREPARE p AS SELECT 1", "ROLLBACK", "EXECUTE p"}},
      {{Scripted({"PREPARE p AS SELECT 1", "SELECT 1 / 0"}), "EXECUTE p"}, {"22012"}},
      {{"SELECT 1", "SELECT 1", "DEALLOCATE ALL", "SELECT 1", "BEGIN", "SELECT 1", "DEALLOCATE ALL",
        "SELECT 1", "DISCARD PLANS", "SELECT 1", "COMMIT"}},
      {{"DECLARE c SCROLL CURSOR WITH HOLD FOR SELECT generate_series(1, 5)", "FETCH 2 FROM c",
        "BEGIN", "FETCH c", "ROLLBACK", "FETCH PRIOR FROM c", "CLOSE ALL", "FETCH c"},
       {"34000"}},
      {{"SELECT pg_advisory_lock(1), pg_advisory_lock(1)", "SELECT pg_advisory_lock_shared(2)",
        "SELECT pg_advisory_unlock(1)", "SELECT pg_advisory_unlock_shared(2)", locks,
        "SELECT pg_advisory_unlock(1)", locks, "SELECT pg_advisory_unlock(1)"}},
      {{"BEGIN", "SELECT pg_advisory_lock(3)", "SELECT 1 / 0", "ROLLBACK", locks}, {"22012"}},
      {{"SELECT pg_advisory_lock(4), ratio(1, 0)", locks}, {"22012"}},
      {{"SELECT setseed(0.25)", "SELECT random()", "SELECT random()"}},
  });
}

TEST_F(DifferentialSessionTest, SeveralStatementsInAStepRunAlike) {
  const std::string one = "INSERT INTO jots VALUES (1, 1)";
  const std::string two = "INSERT INTO jots VALUES (1, 2) RETURNING *";
  const std::string fail = "SELECT ratio(1, 0)";
  std::vector<Story> stories;
  for (const auto together : {Scripted, Pipelined}) {
    stories.insert(
        stories.end(),
        {
            {{together({one, "SELECT ratio(4, 2)", two})}},
            {{together({one, fail, two})}, {"22012"}},
            {{together({"BEGIN", one, "COMMIT", two, fail})}, {"22012"}},
            {{together({one, "BEGIN", two}), "ROLLBACK"}},
            {{together({one, "COMMIT", two, "ROLLBACK"})}},
            {{together({"BEGIN", one, fail, "ROLLBACK"}), together({"ROLLBACK", two})}, {"22012"}},
            {{"BEGIN", "SAVEPOINT s", fail, together({"ROLLBACK TO s", one, "COMMIT", two})},
             {"22012"}},
            {{together({one, "SAVEPOINT s"})}, {"25P01"}},
            {{together({one, "SELECT 'ü', nme FROM goods"})}, {"42703"}},
            {{together({"BEGIN", one, "COMMIT", "SELECT FROM FROM"})}, {"42601"}},
            {{together({one, "INSERT INTO orders (amount) VALUES (600)"})}, {"ZZ001"}},
            {{together({one, "INSERT INTO orders (amount) VALUES (60)"})}},
            {{together({one, kSleepUntilCancelled, two})}, {"57014"}},
            {{together({"CREATE TEMP TABLE scratch (n int)", "TABLE scratch"}), "TABLE scratch"}},
            {{together({"SET app.tenant = 'b'", fail}), kShowSettings}, {"22012"}},
        });
  }
  stories.insert(
      stories.end(),
      {
          {{Scripted({""}), Scripted({"/* nothing */", " -- at all"})}},
          {{Scripted({"SELECT ';'", "", "SELECT $$;$$ /* ; */", "SELECT 3 AS \";\"", ""})}},
          {{Scripted(
              {"CREATE FUNCTION pg_temp.f() RETURNS int BEGIN ATOMIC SELECT 1; SELECT 2; END",
               "SELECT pg_temp.f()"})}},
          {{Scripted({"SET LOCAL app.tenant = 'a'", "LOCK gate", kShowSettings}), kShowSettings}},
          {{Scripted({"VACUUM jots"}), Scripted({"SELECT 1", "VACUUM jots"})}, {"25001"}},
          {{"SELECT 1; SELECT 2"}, {"42601"}},
      });
  Tell(stories);
}

TEST_F(DifferentialSessionTest, WhatDriversAndToolsSendRunsAlike) {
  const std::string isolation = "SHOW transaction_isolation";
  const std::string level = "ISOLATION LEVEL SERIALIZABLE";
  const std::string commits = "DO $$BEGIN INSERT INTO jots VALUES (1, 1); COMMIT; END$$";
  const CallSettings given = {{"app.tenant", "a"}, {"TimeZone", "Asia/Tokyo"}};
  Tell({
      {{"SET app.tenant = 'b'",
        Scripted({"SELECT pg_advisory_unlock_all()", "CLOSE ALL", "UNLISTEN *", "RESET ALL"}),
        kShowSettings},
       {},
       given},
      {{"SET TIME ZONE LOCAL", kShowSettings, "SET SESSION AUTHORIZATION DEFAULT", kShowSettings},
       {},
       given},
      {{"BEGIN", "SET LOCAL app.tenant = 'b'", "SET app.tenant FROM CURRENT", "END",
        kShowSettings}},
      {{"BEGIN", "SET LOCAL TimeZone TO DEFAULT", "COMMIT", kShowSettings, "SET TimeZone = 'UTC'",
        "BEGIN", "SET LOCAL TimeZone TO DEFAULT", kShowSettings, "COMMIT", kShowSettings},
       {},
       given},
      {{"SELECT pg_catalog.set_config('search_path', '', false)", "SET row_security = off",
        Bound("SELECT quality FROM public.goods WHERE id = $1", {Int(1)}), "RESET ALL",
        kShowSettings}},
      {{"SET default_transaction_isolation = serializable", isolation,
        Scripted({"SELECT 1", isolation}), Pipelined({"BEGIN", "COMMIT", isolation})}},
      {{Scripted({"SET TRANSACTION " + level, isolation}), Scripted({"BEGIN " + level, isolation}),
        "END", Scripted({"SET LOCAL app.tenant = 'b'", "BEGIN " + level, isolation, kShowSettings}),
        "END", Scripted({"SELECT 1", "BEGIN " + level}), "ROLLBACK"},
       {"25001"}},
      {{Scripted({"SELECT 1", "BEGIN READ ONLY", "DELETE FROM jots"}), "ROLLBACK"}, {"25006"}},
      {{Scripted({"SELECT 1", "COMMIT AND CHAIN"}), Scripted({"SELECT 1", "DISCARD ALL"})},
       {"25P01", "25001"}},
      {{"BEGIN", "INSERT INTO jots VALUES (1, 1)", "PREPARE TRANSACTION 'two'", kShowJots},
       {"55000"}},
      {{commits, "SET app.tenant = 'b'", "DELETE FROM jots", Scripted({commits}),
        "DELETE FROM jots", Scripted({commits, "SELECT 1"}), "CALL log_twice(1)", "VACUUM jots",
        kShowSettings},
       {"2D000"}},
      {{Scripted({"CREATE TEMP TABLE scratch (n int)",
                  "CREATE RULE r AS ON UPDATE TO scratch DO (SELECT 1; SELECT 2)", "SELECT 3"})}},
      {{Scripted({"SELECT 1", "SELECT 'open"}), Scripted({"SELECT 1", "/* open"}),
        Scripted({"SELECT (1", "SELECT 2)"})},
       {"42601"}},
      {{"SET search_path = pg_temp, public", "CREATE TABLE scratch ()", "RESET search_path",
        "TABLE scratch"}},
      {{"EXPLAIN (ANALYZE, COSTS OFF, TIMING OFF, SUMMARY OFF, BUFFERS OFF)"
        " CREATE TEMP TABLE scratch AS SELECT 1",
        "TABLE scratch"}},
      {{"PREPARE p AS SELECT pg_advisory_lock(5)", "EXECUTE p", "DEALLOCATE p",
        "SELECT pg_advisory_unlock(5)"}},
      {{"SELECT lo_create(4242)", "BEGIN", "SELECT lo_open(4242, 131072)",
        "SELECT lowrite(0, 'abc')", "COMMIT", "SELECT lo_get(4242), lo_unlink(4242)"}},
      {{SessionStep(
          SessionStep::Form::kStatements,
          {{"CREATE TEMP TABLE scratch (n int, day date)"},
           {"SET DateStyle = 'ISO, DMY'"},
           {"INSERT INTO scratch VALUES ($1, $2) RETURNING *", {Int(1), Text("03/04/2025")}},
           {"SELECT $1 < $2", {As(Type::kInt8, Int(9)), As(Type::kInt8, Int(10))}}})}},
  });
}

TEST_F(DifferentialSessionTest, CopyRunsAlike) {
  const std::string in = "COPY jots FROM STDIN";
  const std::string out = "COPY (TABLE jots ORDER BY 1, 2) TO STDOUT (FORMAT csv, HEADER)";
  const std::string rows = "1\t1\ta\\tb\n1\t2\t\\N\n";
  Tell({
      {{Fed(in, rows), out, Fed(in, rows), Fed(in, ""), "COPY goods TO STDOUT (FORMAT binary)"},
       {"23505"}},
      {{"BEGIN", Fed(in, rows), "SAVEPOINT s", Fed(in, "2\t1\tx\n2\tno\tx\n"), Fed(in, rows),
        "ROLLBACK TO s", out, "COMMIT"},
       {"22P02", "25P02"}},
      {{Fed(Scripted({"SELECT 1", in, out, "DELETE FROM jots", in}), rows)}},
      {{Fed(Scripted({in, "SELECT 1 / 0"}), rows), out}, {"22012"}},
      {{Fed(in, "1\t1\tx\n\\.\n"), Fed(in, "1\t2\n"), Fed(in, "1\t3\t\xff\n")}, {"22P04", "22021"}},
      {{Fed("COPY orders (amount) FROM STDIN", "1\n60\n"),
        Fed("COPY orders (amount) FROM STDIN", "600\n")},
       {"ZZ001"}},
      {{"COPY (SELECT ratio(6, 2 - n) FROM generate_series(0, 3) n) TO STDOUT",
        Fed("COPY nowhere FROM STDIN", rows)},
       {"22012", "42P01"}},
  });
}

}  // namespace
}  // namespace pgkeel::test
