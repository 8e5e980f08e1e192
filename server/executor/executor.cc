#include "server/executor/executor.h"

#include <fmt/core.h>

#include <algorithm>
#include <unordered_map>
#include <utility>

#include "server/executor/collector.h"
#include "server/executor/request_hash.h"
#include "server/executor/scripts.h"
#include "server/executor/streamer.h"
#include "server/executor/transaction.h"
#include "server/telemetry/reports.h"

namespace pgkeel {
namespace {

// How long one batch's planning may keep the loop from everybody else.
constexpr Duration kPlanningSlice = 2ms;

constexpr std::size_t kMaxKeyBytes = 256;

std::optional<Failure> CheckKeyable(const v1::BatchRequest& request) {
  if (request.write().idempotency_key().empty()) {
    return InvalidRequest(
        "buffer_if_unavailable needs an idempotency key.",
        "Set write.idempotency_key, which keeps a replay from applying it twice.");
  }
  if (request.independent()) {
    return InvalidRequest("An independent batch cannot have an idempotency key.",
                          "Make the batch atomic, or send each statement as a keyed Query.");
  }
  if (request.options().read_only()) {
    return InvalidRequest("A read-only call cannot have an idempotency key.",
                          "Leave the key out: a read-only call is always safe to repeat.");
  }
  return CheckKey(request.write().idempotency_key());
}

bool ChangesMeaningOf(const PlannedStatement& earlier, const v1::Statement& next) {
  const Effects& effects = earlier.kind.effects;
  if (effects.rolls_back) return earlier.meaning_changes > 0;
  // A function is not taken to change the meaning of the very statement that calls it.
  const bool calls_again = effects.sets == Effects::Sets::kNothing && !effects.changes_schema &&
                           earlier.request->sql() == next.sql();
  return effects.ChangesMeaning() && !calls_again;
}

}  // namespace

std::optional<Failure> CheckKey(const std::string& key) {
  if (!key.empty() && key.size() <= kMaxKeyBytes && key.find('\0') == std::string::npos)
    return std::nullopt;
  return InvalidRequest(
      fmt::format("An idempotency key must be 1 to {} bytes, with no NUL.", kMaxKeyBytes),
      "Use a UUID, or a hash of what identifies the write.");
}

void Stamp(const Board& board, TimePoint arrival, Failure& failure) {
  SetDuration(Clock::now() - arrival, *failure.mutable_duration());
  const auto [state, circuit] = board.Read(
      [](const Snapshot& now) { return std::pair(now.health.state, now.health.circuit); });
  failure.set_state(state);
  failure.set_circuit(circuit);
}

Executor::Executor(const Config& config, Pool& pool, Vitals& vitals, Board& board)
    : config_(config),
      board_(board),
      lender_(config, pool, vitals, board),
      ledger_(config, lender_) {
  pool.OnOpened([this](const Connection& opened) {
    classifier_.SetBuiltInFunctions(opened.facts().built_in_functions);
  });
}

Task<Fallible<v1::QueryResponse>> Executor::Query(Call& call, const v1::QueryRequest& request) {
  auto setup = PlanCall(request.options(), call.origin().caller);
  if (!setup.ok()) co_return std::move(setup.failure());
  auto statement =
      PlanStatement(request.statement(), *setup, /*in_transaction=*/false, classifier_);
  if (!statement.ok()) co_return std::move(statement.failure());
  const Statements statements(&*statement, 1);
  const Budget budget = lender_.BudgetFor(call, *setup, statements);

  Collector collector(statements, 0, config_.limits.max_response_bytes,
                      Collector::OnOverflow::kStop, call.results());
  const Lender::Script script = [&](Exchange& exchange) {
    return CollectAtomic(exchange, statements, collector, Standalone::kAllowed);
  };
  v1::QueryResponse response;
  std::optional<Failure> failure =
      co_await lender_.Run(call, budget, *setup, statements, script, *response.mutable_info());
  if (failure) {
    failure->clear_statement_index();
    co_return *std::move(failure);
  }
  *response.mutable_result() = std::move(*collector.Release(0));
  co_return response;
}

Task<Fallible<std::vector<PlannedStatement>>> Executor::PlanBatch(Call& call,
                                                                  const v1::BatchRequest& request,
                                                                  const CallSetup& setup,
                                                                  bool in_transaction) {
  const int count = request.statements_size();
  if (count == 0 || count > config_.limits.max_batch_statements) {
    co_return InvalidRequest(fmt::format("The batch has {} statements; it needs 1 to {}.", count,
                                         config_.limits.max_batch_statements),
                             count == 0 ? "Add a statement." : "Split it into smaller batches.");
  }
  std::vector<PlannedStatement> statements;
  statements.reserve(count);
  std::unordered_map<std::string_view, std::size_t> first_uses;
  TimePoint yield_at = Clock::now() + kPlanningSlice;
  for (const v1::Statement& given : request.statements()) {
    auto statement = PlanStatement(given, setup, in_transaction, classifier_);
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

Task<Fallible<KeyedWrite>> Executor::PlanWrite(Call& call, const v1::BatchRequest& request,
                                               bool is_batch) {
  if (auto failure = CheckKeyable(request)) co_return *std::move(failure);
  auto setup = PlanCall(request.options(), call.origin().caller);
  if (!setup.ok()) co_return std::move(setup.failure());
  setup->keyed = true;
  auto planned = co_await PlanBatch(call, request, *setup, /*in_transaction=*/is_batch);
  if (!planned.ok()) co_return std::move(planned.failure());
  for (std::uint32_t i = 0; i < planned->size(); ++i) {
    if ((*planned)[i].kind.scope != Classification::Scope::kStandalone) continue;
    Failure failure = InvalidRequest(
        "This statement cannot run inside a transaction, so it cannot have an idempotency key.",
        "Send it through Query without a key.");
    failure.set_statement_index(i);
    co_return failure;
  }
  KeyedWrite write{.key = request.write().idempotency_key(),
                   .hash = RequestHash(*planned, *setup),
                   .setup = std::move(*setup),
                   .statements = std::move(*planned)};
  co_return write;
}

Task<Fallible<v1::BatchResponse>> Executor::Batch(Call& call, const v1::BatchRequest& request) {
  auto setup = PlanCall(request.options(), call.origin().caller);
  if (!setup.ok()) co_return std::move(setup.failure());
  auto planned = co_await PlanBatch(call, request, *setup, !request.independent());
  if (!planned.ok()) co_return std::move(planned.failure());
  const Statements statements(*planned);
  const Budget budget = lender_.BudgetFor(call, *setup, statements);

  const std::size_t max_bytes = config_.limits.max_response_bytes;
  v1::BatchResponse response;
  std::optional<Collector> collector;
  const Lender::Script script = [&](Exchange& exchange) {
    if (request.independent())
      return RunIndependent(exchange, statements, max_bytes, call.results(), response);
    collector.emplace(statements, 0, max_bytes, Collector::OnOverflow::kStop, call.results());
    return CollectAtomic(exchange, statements, *collector, Standalone::kRefused);
  };
  std::optional<Failure> failure =
      co_await lender_.Run(call, budget, *setup, statements, script, *response.mutable_info());
  if (failure) co_return *std::move(failure);
  if (collector) collector->ReleaseAll(response);
  for (v1::BatchEntry& entry : *response.mutable_entries()) {
    if (entry.has_failure()) Stamp(board_, call.arrival(), *entry.mutable_failure());
  }
  co_return response;
}

Task<std::optional<Failure>> Executor::StreamQuery(Call& call,
                                                   const v1::StreamQueryRequest& request,
                                                   Outlet& outlet) {
  auto setup = PlanCall(request.options(), call.origin().caller);
  if (!setup.ok()) co_return std::move(setup.failure());
  auto statement =
      PlanStatement(request.statement(), *setup, /*in_transaction=*/false, classifier_);
  if (!statement.ok()) co_return std::move(statement.failure());
  const Statements statements(&*statement, 1);
  const Budget budget = lender_.BudgetFor(call, *setup, statements);

  Streamer streamer(config_, outlet, request.statement().max_rows(), call.arrival(),
                    call.results());
  const Lender::Script script = [&](Exchange& exchange) {
    // Rows cannot be taken back, and a long read gains nothing from being prepared.
    exchange.frame().BypassCache();
    return RunAtomic(exchange, statements, streamer, Standalone::kAllowed);
  };
  v1::CallInfo info;
  std::optional<Failure> failure =
      co_await lender_.Run(call, budget, *setup, statements, script, info);
  if (failure) failure->clear_statement_index();

  // The connection is back in the pool, and only the reader is waited for.
  streamer.End(failure ? std::nullopt : std::optional(info));
  while (!streamer.discarded()) {
    const TimePoint now = Clock::now();
    const TimePoint wake = streamer.Pause(now);
    if (streamer.drained()) co_return failure;
    const TimePoint give_up = std::min(budget.answer(), call.answer_by());
    if (now >= give_up) break;
    co_await call.wakeup().WaitUntil(std::min(wake, give_up));
  }
  if (failure) co_return failure;
  // The statement committed, but its rows did not all get through.
  Failure undelivered = streamer.refusal().value_or(call.interruption() ? call.InterruptionFailure()
                                                                        : RanPast(budget));
  SetOutcome(undelivered, v1::OUTCOME_COMMITTED, setup->read_only);
  co_return undelivered;
}

Task<std::optional<Failure>> Executor::Transaction(Call& call, Inlet& inlet, Outlet& outlet) {
  pgkeel::Transaction transaction(
      config_, lender_, classifier_, call, inlet, outlet,
      [&](Failure& failure) { Stamp(board_, call.arrival(), failure); });
  co_return co_await transaction.Run();
}

}  // namespace pgkeel
