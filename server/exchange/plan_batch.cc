#include "server/exchange/plan_batch.h"

#include <fmt/core.h>

#include <algorithm>
#include <optional>
#include <unordered_map>
#include <utility>

#include "server/sql/reading.h"

namespace pgkeel {
namespace {

// Work is weighed in bytes of SQL to scan. A call does not wait its turn for the first so many.
constexpr std::size_t kFreeWeight = 128;
constexpr std::size_t kWeightOfKnownSql = 16;

// Plans the statements of one call or step. The more it has done, the further back it queues.
class Planner {
 public:
  Planner(Engine& engine, Call& call, const Budget& budget)
      : classifier_(engine.classifier()), turns_(engine.turns()), call_(call), budget_(budget) {}

  Task<Fallible<PlannedStatement>> Plan(const v1::Statement& statement, const CallSetup& setup,
                                        Venue venue) {
    const std::string& sql = statement.sql();
    const Classification* known = classifier_.Find(sql);
    weight_ += known != nullptr ? kWeightOfKnownSql : std::min(sql.size(), kScanWindowBytes);
    std::optional<Classification> kind;
    if (known != nullptr) kind = *known;
    if (weight_ > kFreeWeight) {
      std::optional<Failure> failure = co_await turns_.Await(call_, budget_, weight_);
      if (failure) co_return *std::move(failure);
    }
    if (!kind && sql.find('\0') != std::string::npos) {
      co_return InvalidRequest("The SQL holds a NUL character.",
                               "Remove it. Binary data belongs in a bytes parameter.");
    }
    if (sql.size() > kScanWindowBytes) {
      Fallible<Classification> read = co_await ReadLong(sql);
      if (!read.ok()) co_return std::move(read.failure());
      kind = std::move(*read);
    }
    const Turns::Meter meter(turns_);
    co_return CheckStatement(statement, kind ? *std::move(kind) : classifier_.Classify(sql), setup,
                             venue);
  }

 private:
  Task<Fallible<Classification>> ReadLong(const std::string& sql) {
    Reading reading = [&] {
      const Turns::Meter meter(turns_);
      return Reading(sql, classifier_.built_in());
    }();
    while (!reading.done()) {
      weight_ += kScanWindowBytes;
      std::optional<Failure> failure = co_await turns_.Await(call_, budget_, weight_);
      if (failure) co_return *std::move(failure);
      const Turns::Meter meter(turns_);
      reading.Advance();
    }
    co_return std::move(reading.kind());
  }

  Classifier& classifier_;
  Turns& turns_;
  Call& call_;
  const Budget& budget_;
  std::size_t weight_ = 0;
};

bool ChangesMeaningOf(const PlannedStatement& earlier, const v1::Statement& next) {
  const Effects& effects = earlier.kind.effects;
  if (effects.rolls_back) return earlier.meaning_changes > 0;
  // A function is not taken to change the meaning of the very statement that calls it.
  const bool calls_again = effects.sets == Effects::Sets::kNothing && !effects.changes_schema &&
                           earlier.request->sql() == next.sql();
  return effects.ChangesMeaning() && !calls_again;
}

}  // namespace

Task<Fallible<PlannedStatement>> PlanStatement(Engine& engine, Call& call, const Budget& budget,
                                               const v1::Statement& statement,
                                               const CallSetup& setup, Venue venue) {
  Planner planner(engine, call, budget);
  co_return co_await planner.Plan(statement, setup, venue);
}

Task<Fallible<std::vector<PlannedStatement>>> PlanBatch(Engine& engine, Call& call,
                                                        const Budget& budget,
                                                        const StatementList& list,
                                                        const CallSetup& setup, Venue venue) {
  const int count = list.size();
  if (count == 0 || count > engine.config().limits.max_batch_statements) {
    co_return InvalidRequest(fmt::format("The batch has {} statements; it needs 1 to {}.", count,
                                         engine.config().limits.max_batch_statements),
                             count == 0 ? "Add a statement." : "Split it into smaller batches.");
  }
  co_return co_await PlanEach(engine, call, budget, list, setup, venue);
}

Task<Fallible<std::vector<PlannedStatement>>> PlanEach(Engine& engine, Call& call,
                                                       const Budget& budget,
                                                       const StatementList& list,
                                                       const CallSetup& setup, Venue venue) {
  std::vector<PlannedStatement> statements;
  statements.reserve(list.size());
  std::unordered_map<std::string_view, std::size_t> first_uses;
  Planner planner(engine, call, budget);
  for (const v1::Statement& given : list) {
    auto statement = co_await planner.Plan(given, setup, venue);
    if (!statement.ok()) {
      // Being stopped is no statement's fault.
      if (!call.interruption() && statement.failure().code() != v1::FAILURE_CODE_TIMEOUT)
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
  }
  co_return statements;
}

}  // namespace pgkeel
