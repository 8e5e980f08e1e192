#include "server/plan/planner.h"

#include <fmt/core.h>

#include <algorithm>
#include <optional>
#include <unordered_map>
#include <utility>

#include "server/sql/comments.h"
#include "server/sql/reading.h"

namespace pgkeel {
namespace {

// Work is weighed in bytes of SQL to scan. A call does not wait its turn for the first so many.
constexpr std::size_t kFreeWeight = 128;
constexpr std::size_t kWeightOfKnownSql = 16;

bool ChangesMeaningOf(const PlannedStatement& earlier, const v1::Statement& next) {
  const Effects& effects = earlier.kind.effects;
  if (effects.rolls_back) return earlier.meaning_changes > 0;
  // A function is not taken to change the meaning of the very statement that calls it.
  const bool calls_again = effects.sets == Effects::Sets::kNothing && !effects.changes_schema &&
                           earlier.request->sql() == next.sql();
  return effects.ChangesMeaning() && !calls_again;
}

}  // namespace

Task<Fallible<Classification>> SqlReader::Read(const std::string& sql) {
  const Classification* known = shared_.classifier.Find(sql);
  weight_ += known != nullptr ? kWeightOfKnownSql : std::min(sql.size(), kScanWindowBytes);
  std::optional<Classification> kind;
  if (known != nullptr) kind = *known;
  if (weight_ > kFreeWeight) {
    std::optional<Failure> failure = co_await shared_.turns.Await(call_, budget_, weight_);
    if (failure) co_return *std::move(failure);
  }
  if (!kind && sql.find('\0') != std::string::npos) {
    co_return InvalidRequest("The SQL holds a NUL character.",
                             "Remove it. Binary data belongs in a bytes parameter.");
  }
  if (kind) co_return *std::move(kind);
  if (sql.size() > kScanWindowBytes) co_return co_await ReadLong(sql);
  const Turns::Meter meter(shared_.turns);
  co_return shared_.classifier.Classify(sql);
}

Task<Fallible<Classification>> SqlReader::ReadLong(const std::string& sql) {
  Reading reading = [&] {
    const Turns::Meter meter(shared_.turns);
    return Reading(sql, shared_.classifier.built_in());
  }();
  while (!reading.done()) {
    std::optional<Failure> failure = co_await AwaitTurn(kScanWindowBytes);
    if (failure) co_return *std::move(failure);
    const Turns::Meter meter(shared_.turns);
    reading.Advance();
  }
  co_return std::move(reading.kind());
}

Task<Fallible<PlannedStatement>> Planner::Plan(const v1::Statement& statement) {
  call_.FollowTrace(TraceparentIn(statement.sql()));
  Fallible<Classification> kind = co_await reader_.Read(statement.sql());
  if (!kind.ok()) co_return std::move(kind.failure());
  const Turns::Meter meter(shared_.turns);
  co_return CheckStatement(statement, std::move(*kind), setup_, runs_in_);
}

Task<Fallible<std::vector<PlannedStatement>>> Planner::PlanBatch(const StatementList& list) {
  const int count = list.size();
  if (count == 0 || count > shared_.config.limits.max_batch_statements) {
    co_return InvalidRequest(fmt::format("The batch has {} statements; it needs 1 to {}.", count,
                                         shared_.config.limits.max_batch_statements),
                             count == 0 ? "Add a statement." : "Split it into smaller batches.");
  }
  co_return co_await PlanEach(list);
}

Task<Fallible<std::vector<PlannedStatement>>> Planner::PlanEach(const StatementList& list) {
  std::vector<PlannedStatement> statements;
  statements.reserve(list.size());
  std::unordered_map<std::string_view, std::size_t> first_uses;
  for (const v1::Statement& given : list) {
    auto statement = co_await Plan(given);
    if (!statement.ok()) {
      // Being stopped is no statement's fault.
      if (!call_.interruption() && statement.failure().code() != v1::FAILURE_CODE_TIMEOUT)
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
