// Seeded sequences of steps, by more sessions than the pool has connections.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <memory>
#include <random>
#include <string>
#include <vector>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "tests/differential/twin_session_test.h"
#include "tests/support/knobs.h"
#include "tests/support/pool_watch.h"
#include "tests/support/values.h"

namespace pgkeel::test {
namespace {

constexpr int kSessionTurns = 500;
constexpr int kInterleavedSessions = 6;
constexpr int kInterleavedPool = 4;

bool WantsABlock(const std::string& sql) {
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
    switch (Below(8)) {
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

class DifferentialSessionSequenceTest : public TwinSessionTest,
                                        public testing::WithParamInterface<int> {};

TEST_P(DifferentialSessionSequenceTest, InterleavedSessionsAreAsSeparateConnections) {
  const int seed = FirstSeed() + GetParam();
  Start(FixedPool(kInterleavedPool));
  StepDealer dealer(seed);
  std::string story = absl::StrCat("With PGKEEL_TEST_SEED=", seed, ", the first sequence is:\n");
  std::vector<std::unique_ptr<Pair>> pairs(kInterleavedSessions);
  const auto holders = [&] {
    return static_cast<int>(std::ranges::count_if(
        pairs, [](const auto& pair) { return pair != nullptr && pair->last.HoldsAConnection(); }));
  };
  int successes = 0;
  int session = 0;

  for (int turn = 0; turn < kSessionTurns; ++turn) {
    if (dealer.Below(3) == 0) session = dealer.Below(kInterleavedSessions);
    std::unique_ptr<Pair>& pair = pairs[session];
    if (pair != nullptr && dealer.Below(40) == 0) {
      ASSERT_THAT(pair->pgkeel.Close(), Succeeds()) << story;
      pair.reset();
      ASSERT_TRUE(ComesToLend(server(), holders())) << story;
    }
    if (pair == nullptr) {
      const CallSettings settings = dealer.Settings();
      absl::StrAppend(&story, session, ": opens with ", testing::PrintToString(settings), "\n");
      pair = std::make_unique<Pair>(*this, settings);
    }
    const bool may_hold = pair->last.HoldsAConnection() || holders() < kInterleavedPool - 1;
    const SessionStep step =
        may_hold ? dealer.Next(session, pair->last.transaction) : dealer.Fleeting(session);
    absl::StrAppend(&story, session, ": ", Describe(step));
    ASSERT_TRUE(StepAgrees(*pair, step)) << story;
    if (pair->last.ok()) ++successes;
  }

  pairs.clear();
  ASSERT_TRUE(ComesToLend(server(), 0));
  EXPECT_TRUE(TablesAgree()) << story;
  EXPECT_GT(successes, kSessionTurns / 2) << story;
  EXPECT_GT(errors_.size(), 5U) << story;
}

INSTANTIATE_TEST_SUITE_P(Seeds, DifferentialSessionSequenceTest, testing::Range(0, 3));

}  // namespace
}  // namespace pgkeel::test
