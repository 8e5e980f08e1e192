// Seeded steps for sessions, which make, use and undo every kind of state.
#ifndef PGKEEL_TESTS_DIFFERENTIAL_STEP_DEALER_H_
#define PGKEEL_TESTS_DIFFERENTIAL_STEP_DEALER_H_

#include <random>
#include <string>
#include <vector>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "tests/differential/session_step.h"
#include "tests/support/session_call.h"
#include "tests/support/values.h"

namespace pgkeel::test {

inline bool WantsABlock(const std::string& sql) {
  return sql.starts_with("LOCK") || sql.starts_with("SET LOCAL") ||
         sql.find("CURSOR FOR") != std::string::npos;
}

// No step that it deals can wait for another session.
class StepDealer {
 public:
  explicit StepDealer(int seed) : random_(seed) {}

  int Below(int bound) { return static_cast<int>(random_() % bound); }

  CallSettings Settings() {
    CallSettings settings = {{"app.tenant", Word({"a", "b", ""})},
                             {"search_path", Word({"north, public", "south, public", ""})},
                             {"TimeZone", Word({"Asia/Tokyo", "", ""})}};
    std::erase_if(settings, [](const auto& setting) { return setting.second.empty(); });
    return settings;
  }

  SessionStep Next(int session, v1::TransactionState transaction) {
    owner_ = session;
    if (transaction == kFailedTransaction && Below(4) != 0) {
      return Word({"ROLLBACK", "COMMIT", "ROLLBACK TO s", "ROLLBACK TO s", "ROLLBACK AND CHAIN"});
    }
    if (Below(5) == 0) return transaction == kNoTransaction ? Opening() : Closing();
    switch (Below(16)) {
      case 0:
        return Several(SessionStep::Form::kScript, transaction);
      case 1:
        return Several(SessionStep::Form::kStatements, transaction);
      case 2:
        return Copy();
      case 3:
        return Below(2) == 0 ? SessionStep(kSleepUntilCancelled) : Mistake();
      default:
        return {SessionStep::Form::kStatement, {Statement(/*bind=*/true)}};
    }
  }

  // One statement that neither pins nor opens a transaction.
  SessionStep Fleeting(int session) {
    owner_ = session;
    return {SessionStep::Form::kStatement, {Below(2) == 0 ? Step{Look()} : Work(/*bind=*/true)}};
  }

 private:
  std::string Word(const std::vector<std::string>& words) {
    return words[random_() % words.size()];
  }

  std::string Opening() {
    return Word({"BEGIN", "BEGIN", "BEGIN ISOLATION LEVEL REPEATABLE READ", "DISCARD ALL"});
  }
  std::string Closing() {
    return Word({"COMMIT", "COMMIT", "ROLLBACK", "COMMIT AND CHAIN", "SAVEPOINT s", "SAVEPOINT s",
                 "ROLLBACK TO s", "RELEASE s"});
  }

  Step Statement(bool bind) {
    switch (Below(10)) {
      case 8:
      case 9:
        return Hidden(bind);
      case 0:
        return {Setting()};
      case 1:
        return {Object()};
      case 2:
        return {Lock()};
      case 3:
      case 4:
        return Work(bind);
      default:
        return {Look()};
    }
  }

  SessionStep Several(SessionStep::Form form, v1::TransactionState transaction) {
    SessionStep step(form, {});
    const bool block = Below(3) == 0;
    if (block) step.statements.push_back({"BEGIN"});
    const bool pipelined = form == SessionStep::Form::kStatements;
    for (int count = 2 + Below(3); count > 0;) {
      const Step next = Statement(/*bind=*/pipelined);
      if (pipelined && !block && WantsABlock(next.sql)) continue;
      step.statements.push_back(next);
      --count;
    }
    if (block && Below(3) != 0) step.statements.push_back({Word({"COMMIT", "ROLLBACK"})});
    if (Below(5) == 0) {
      const bool may_not_parse = pipelined || transaction == kNoTransaction;
      step.statements.push_back({may_not_parse ? Mistake() : "SELECT nme FROM goods"});
    }
    return step;
  }

  SessionStep Copy() {
    const std::string sql =
        Word({"COPY jots FROM STDIN", "COPY (TABLE jots ORDER BY 1, 2) TO STDOUT"});
    const std::string data =
        absl::StrCat(owner_, "\t", 10 + Below(30), "\tcopied\n", Below(4) == 0 ? "bad\n" : "");
    return Fed(Below(2) == 0 ? SessionStep(sql) : Scripted({sql, "SELECT count(*) FROM jots"}),
               data);
  }

  // Makes or undoes state where the statement's first words do not show it.
  Step Hidden(bool bind) {
    if (Below(8) == 0) return {"SELECT remember('" + Word({"x", "y", ""}) + "')"};
    const std::string rows = absl::StrCat("SELECT generate_series(", Below(9), ", 12) AS n");
    const std::string key = absl::StrCat("(", Below(3), ")");
    const std::string command = Word({
        "SET app.tenant = '" + Word({"a", "c", ""}) + "'",
        "SET search_path = " + Word({"north", "south"}) + ", public",
        "SET ROLE " + Word({"clerk", "NONE"}),
        "SET work_mem = '" + Word({"5MB", "6144kB"}) + "'",
        "RESET " + Word({"work_mem", "app.memo", "ROLE"}),
        "CREATE TEMP TABLE IF NOT EXISTS scratch AS " + rows,
        "DROP TABLE IF EXISTS scratch",
        Word({"PREPARE p AS " + rows, "DEALLOCATE ALL"}),
        Word({"DECLARE c SCROLL CURSOR WITH HOLD FOR " + rows, "CLOSE ALL"}),
        "SELECT pg_try_advisory_lock" + key,
        "SELECT pg_advisory_unlock" + key,
    });
    const std::string quoted = "'" + absl::StrReplaceAll(command, {{"'", "''"}}) + "'";
    const std::string code =
        "BEGIN EXECUTE " + quoted + Word({"", "", "; PERFORM 1 / 0"}) + "; END";
    if (bind && Below(4) == 0) return {"SELECT run_hidden($1)", {Text(command)}};
    std::string padding;
    for (int i = 0; i < 9000; ++i) padding += "1, 2,";
    return {Word({
        "DO $$" + code + "$$",
        "DO '" + absl::StrReplaceAll(code, {{"'", "''"}}) + "'",
        "SELECT run_hidden(" + quoted + ")",
        "CALL call_hidden(" + quoted + ")",
        "SELECT cardinality(ARRAY[" + padding + "3]), run_hidden(" + quoted + ")",
    })};
  }

  std::string Setting() {
    const std::string set = Word({"SET ", "SET ", "SET LOCAL "});
    return Word({
        set + "app.tenant = '" + Word({"a", "b", "c"}) + "'",
        set + "search_path = " + Word({"north", "south"}) + ", public",
        set + "DateStyle = '" + Word({"ISO, DMY", "SQL, MDY"}) + "'",
        set + "TIME ZONE 'America/Lima'",
        set + "ROLE " + Word({"clerk", "NONE"}),
        "SELECT set_config('app.tenant', 'c', " + Word({"true", "false"}) + ")",
        "RESET " + Word({"ALL", "app.tenant", "search_path", "TimeZone", "ROLE"}),
    });
  }

  std::string Object() {
    const std::string rows = absl::StrCat("SELECT generate_series(", Below(9), ", 12) AS n");
    return Word({
        "CREATE TEMP TABLE IF NOT EXISTS scratch AS " + rows,
        "CREATE TEMP TABLE scratch ON COMMIT DROP AS " + rows,
        "UPDATE scratch SET n = n + 1 RETURNING n",
        Word({"DROP TABLE IF EXISTS scratch", "DISCARD TEMP"}),
        "PREPARE p AS " + rows,
        Word({"EXECUTE p", "EXECUTE p", "DEALLOCATE p", "DEALLOCATE ALL"}),
        "DECLARE c SCROLL CURSOR " + Word({"WITH HOLD FOR ", "FOR "}) + rows,
        Word({"FETCH 2 FROM c", "MOVE BACKWARD 1 IN c", "CLOSE c", "CLOSE ALL"}),
    });
  }

  std::string Lock() {
    const std::string key = absl::StrCat("(", Below(3), ")");
    return Word({
        "SELECT pg_try_advisory_lock" + Word({"", "_shared"}) + key,
        "SELECT pg_advisory_unlock" + Word({"", "_shared"}) + key,
        "SELECT pg_try_advisory_xact_lock" + key,
        "SELECT pg_advisory_unlock_all()",
        "SELECT id FROM seats WHERE id = " + key + " FOR UPDATE NOWAIT",
        "LOCK gate IN " + Word({"SHARE", "EXCLUSIVE"}) + " MODE NOWAIT",
    });
  }

  Step Work(bool bind) {
    const int n = Below(10);
    const std::string sql = Word({
        "INSERT INTO jots VALUES ($1, $2, tenant()) ON CONFLICT DO NOTHING RETURNING *",
        "INSERT INTO jots VALUES ($1, $2, current_user)",
        "UPDATE jots SET body = fixed_day() WHERE owner = $1 AND n <= $2",
        "DELETE FROM jots WHERE owner = $1 AND n >= $2",
        "INSERT INTO orders (amount) VALUES (1 + $1 + $2 * 60) RETURNING amount",
    });
    if (bind) return {sql, {Int(owner_), Int(n)}};
    return {absl::StrReplaceAll(sql, {{"$1", std::to_string(owner_)}, {"$2", std::to_string(n)}})};
  }

  std::string Look() {
    const std::string settings =
        "SELECT nullif(current_setting('app.tenant', true), ''), current_user,"
        " nullif(current_setting('app.memo', true), ''), current_setting('work_mem'),"
        " current_schemas(false), date '03/04/2025', timestamptz '2025-01-01 00:00+00'";
    const std::string objects =
        "SELECT to_regclass('scratch'), to_regclass('depot')::text,"
        " ARRAY(SELECT name FROM pg_prepared_statements WHERE from_sql),"
        " ARRAY(SELECT name FROM pg_cursors WHERE name = 'c')";
    const std::string locks =
        "SELECT objid, mode, pid = pg_backend_pid() FROM pg_locks JOIN pg_database d ON database ="
        " d.oid WHERE locktype = 'advisory' AND datname = current_database() ORDER BY 1, 2, 3";
    return Word({settings, objects, locks,
                 "SELECT owner, count(*), sum(n), max(body) FROM jots GROUP BY 1 ORDER BY 1",
                 "SELECT safe_ratio(6, 0), current_setting('transaction_isolation')"});
  }

  std::string Mistake() {
    return Word({"SELECT ratio(1, 0)", "SELECT nme FROM goods", "SELECT 1 FROM FROM",
                 absl::StrCat("INSERT INTO jots VALUES (", owner_, ", -1, 'less')")});
  }

  std::mt19937 random_;
  int owner_ = 0;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_DIFFERENTIAL_STEP_DEALER_H_
