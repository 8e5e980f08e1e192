// Seeded sequences of calls from several callers, on one connection, with DDL in between.
#include <gtest/gtest.h>

#include <random>
#include <string>
#include <vector>

#include "absl/strings/str_cat.h"
#include "tests/differential/through_pgkeel.h"
#include "tests/differential/twin_test.h"
#include "tests/support/knobs.h"
#include "tests/support/temp_dir.h"
#include "tests/support/values.h"

namespace pgkeel::test {
namespace {

constexpr int kSequenceTurns = 70;

class CallDealer {
 public:
  explicit CallDealer(int seed) : random_(seed) {
    for (const char* token : {"ann", "ben", "cat"}) callers_.push_back(NewCaller(token));
  }

  int Below(int bound) { return static_cast<int>(random_() % bound); }

  Call Next() {
    if (Below(8) == 0) return {.steps = {Ddl()}, .token = callers_[current_].token};
    // Often the same caller again, since that is when most is kept.
    if (Below(2) == 0) current_ = Below(3);
    Call& caller = callers_[current_];
    if (Below(6) == 0) caller = NewCaller(caller.token);
    Call call = caller;
    if (Below(4) == 0) call.steps.push_back(Change());
    call.needs_block = !call.steps.empty() && call.steps[0].sql.starts_with("SET");
    for (int count = 1 + Below(3); count > 0; --count) call.steps.push_back(Work());
    return call;
  }

 private:
  template <typename Item>
  Item Pick(const std::vector<Item>& items) {
    return items[random_() % items.size()];
  }
  std::string Word(const std::vector<std::string>& words) { return Pick(words); }
  std::string Tenant() { return Word({"a", "b", "c"}); }

  Call NewCaller(const std::string& token) {
    Call caller{.settings = {{"role", Word({"clerk", "clerk", "clerk", "auditor", ""})},
                             {"app.tenant", Tenant()},
                             {"search_path", Word({"north, public", "south, public", ""})},
                             {"DateStyle", Word({"ISO, DMY", "ISO, MDY", "German", "", ""})},
                             {"TimeZone", Word({"Asia/Tokyo", "America/Lima", "", ""})}},
                .token = token};
    std::erase_if(caller.settings, [](const auto& setting) { return setting.second.empty(); });
    return caller;
  }

  // These come first in a call: after a plan is made, a direct connection keeps it too.
  Step Change() {
    return Pick<Step>({
        {"SET LOCAL app.tenant = '" + Tenant() + "'"},
        {"SET LOCAL DateStyle = '" + Word({"DMY", "MDY"}) + "'"},
        {"SET LOCAL search_path = " + Word({"north", "south"}) + ", public"},
        {"SELECT set_config('app.tenant', $1, true)", {Text(Tenant())}},
        {"SELECT set_config('TimeZone', $1, true)", {Text("Pacific/Apia")}},
        {"SELECT become($1, $2)", {Text(Tenant()), Bool(Below(2) == 0)}},
    });
  }

  Step Work() {
    const int n = Below(12);
    return Pick<Step>({
        {"SELECT * FROM letters ORDER BY tenant, id"},
        {"SELECT count(*) FROM letters WHERE id >= $1", {Int(n % 3)}},
        {"SELECT read_letters()"},
        {"SELECT fixed_day(), fixed_noon()"},
        {"SELECT date '03/04/2025', timestamptz '2025-01-01 00:00', edition()"},
        {"SELECT guests FROM visits WHERE day = $1", {Text("03/04/2025")}},
        {"SELECT * FROM depot WHERE id = $1", {Int(1)}},
        {"SELECT depot_label()"},
        {"SELECT gauge()"},
        {"SELECT * FROM gauges WHERE id = $1", {Int(1)}},
        {"SELECT safe_ratio(6, $1), ratio(6, $2)", {Int(n % 2), Int(n % 3)}},
        {"SELECT $1 < $2", {As(Type::kInt8, Int(n)), As(Type::kInt8, Int(10))}},
        {"SELECT $1 < $2", {Text(std::to_string(n)), Text("10")}},
        {"UPDATE gauges SET reading = $1 RETURNING reading", {Text(absl::StrCat("0", n))}},
        {"INSERT INTO letters (id, body) VALUES ($1, fixed_day()) ON CONFLICT (tenant, id)"
         " DO UPDATE SET body = excluded.body RETURNING *",
         {Int(n)}},
        {"DELETE FROM letters WHERE id = $1", {Int(n + 2)}},
    });
  }

  Step Ddl() {
    const std::string retype = "ALTER TABLE gauges ALTER reading TYPE " +
                               Word({"int", "bigint", "numeric(6, 1)", "text"}) +
                               " USING reading::numeric";
    return Pick<Step>({
        {retype},
        {"DO $$BEGIN " + retype + "; END$$"},
        {"ALTER TABLE gauges " +
         Word({"ADD IF NOT EXISTS spare date DEFAULT '03/04/2025'", "DROP IF EXISTS spare"})},
        {absl::StrCat("CREATE OR REPLACE FUNCTION edition() RETURNS int IMMUTABLE RETURN ",
                      Below(99))},
        {"ALTER POLICY own ON letters USING (tenant " + Word({"=", "<="}) + " tenant())"},
        {Word({"CREATE VIEW depot AS SELECT 1 AS id, 'public' AS label", "DROP VIEW depot"})},
        {Word({"GRANT SELECT ON gauges TO auditor", "REVOKE SELECT ON gauges FROM auditor"})},
    });
  }

  std::mt19937 random_;
  std::vector<Call> callers_;
  int current_ = 0;
};

class DifferentialSequenceTest : public TwinTest, public testing::WithParamInterface<int> {};

TEST_P(DifferentialSequenceTest, NoCallerSeesThatOthersCameBefore) {
  const int seed = FirstSeed() + GetParam();
  const TempDir folder;
  StartWithOneConnection(
      {{"PGKEEL_TOKENS_FILE", folder.Write("tokens", "ann:ann\nben:ben\ncat:cat\n")}});
  CallDealer dealer(seed);
  std::string story = absl::StrCat("With PGKEEL_TEST_SEED=", seed, ", the first sequence is:\n");
  int successes = 0;

  for (int turn = 0; turn < kSequenceTurns; ++turn) {
    const Call call = dealer.Next();
    const Route route = kRoutes.at(call.needs_block ? 5 + dealer.Below(4) : dealer.Below(9));
    const int runs = dealer.Below(6) == 0 ? kWarmRuns : 1;
    absl::StrAppend(&story, runs, " x ", Describe(call, route));
    for (int run = 1; run <= runs; ++run) {
      const Transcript expected = direct().Run(call, route);
      ASSERT_TRUE(Agree(expected, ThroughPgkeel(server(), call, route)))
          << story << "It differs at run " << run << " of the last.";
      if (run == 1 && expected.errors().empty()) ++successes;
    }
    ASSERT_TRUE(TablesAgree()) << story;
  }

  EXPECT_GT(successes, kSequenceTurns / 3) << story;
}

INSTANTIATE_TEST_SUITE_P(Seeds, DifferentialSequenceTest, testing::Range(0, 2));

}  // namespace
}  // namespace pgkeel::test
