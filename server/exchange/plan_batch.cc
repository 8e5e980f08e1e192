#include "server/exchange/plan_batch.h"

#include <fmt/core.h>

#include <unordered_map>
#include <utility>

namespace pgkeel {
namespace {

// How long one batch's planning may keep the loop from everybody else.
constexpr Duration kPlanningSlice = 2ms;

bool ChangesMeaningOf(const PlannedStatement& earlier, const v1::Statement& next) {
  const Effects& effects = earlier.kind.effects;
  if (effects.rolls_back) return earlier.meaning_changes > 0;
  // A function is not taken to change the meaning of the very statement that calls it.
  const bool calls_again = effects.sets == Effects::Sets::kNothing && !effects.changes_schema &&
                           earlier.request->sql() == next.sql();
  return effects.ChangesMeaning() && !calls_again;
}

}  // namespace

Task<Fallible<std::vector<PlannedStatement>>> PlanBatch(Engine& engine, Call& call,
                                                        const StatementList& list,
                                                        const CallSetup& setup, Venue venue) {
  const int count = list.size();
  if (count == 0 || count > engine.config().limits.max_batch_statements) {
    co_return InvalidRequest(fmt::format("The batch has {} statements; it needs 1 to {}.", count,
                                         engine.config().limits.max_batch_statements),
                             count == 0 ? "Add a statement." : "Split it into smaller batches.");
  }
  co_return co_await PlanEach(engine, call, list, setup, venue);
}

Task<Fallible<std::vector<PlannedStatement>>> PlanEach(Engine& engine, Call& call,
                                                       const StatementList& list,
                                                       const CallSetup& setup, Venue venue) {
  std::vector<PlannedStatement> statements;
  statements.reserve(list.size());
  std::unordered_map<std::string_view, std::size_t> first_uses;
  TimePoint yield_at = Clock::now() + kPlanningSlice;
  for (const v1::Statement& given : list) {
    auto statement = PlanStatement(given, setup, venue, engine.classifier());
    if (!statement.ok()) {
      statement.failure().set_statement_index(static_cast<std::uint32_t>(statements.size()));
      co_return std::move(statement.failure());
    }
    if (!statements.empty()) {
      statement->meaning_changes = statements.back().meaning_changes;
      if (ChangesMeaningOf(statements.back(), given)) {
        ++statement->meaning_changes;
        first_uses = {};
      }
    }
    const auto [first, is_first] = first_uses.emplace(given.sql(), statements.size());
    if (!is_first) statements[first->second].repeats = statement->repeats = true;
    statements.push_back(std::move(*statement));
    if (Clock::now() < yield_at) continue;
    co_await call.wakeup().WaitUntil(yield_at);
    yield_at = Clock::now() + kPlanningSlice;
  }
  co_return statements;
}

}  // namespace pgkeel
