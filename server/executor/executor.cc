#include "server/executor/executor.h"

#include <fmt/core.h>

#include <algorithm>
#include <unordered_map>
#include <utility>

#include "server/executor/collector.h"
#include "server/executor/scripts.h"
#include "server/executor/streamer.h"
#include "server/executor/transaction.h"
#include "server/telemetry/reports.h"

namespace pgkeel {
namespace {

// How long one batch's planning may keep the loop from everybody else.
constexpr Duration kPlanningSlice = 2ms;

std::optional<Failure> RefuseKey(const v1::WriteOptions& write) {
  if (write.idempotency_key().empty() && !write.buffer_if_unavailable()) return std::nullopt;
  return InvalidRequest("This version has no idempotency keys or buffering.", "Leave write unset.");
}

}  // namespace

void Stamp(const Board& board, TimePoint arrival, Failure& failure) {
  SetDuration(Clock::now() - arrival, *failure.mutable_duration());
  const auto [state, circuit] = board.Read(
      [](const Snapshot& now) { return std::pair(now.health.state, now.health.circuit); });
  failure.set_state(state);
  failure.set_circuit(circuit);
}

Executor::Executor(const Config& config, Pool& pool, Vitals& vitals, Board& board)
    : config_(config), board_(board), lender_(config, pool, vitals, board) {}

Task<Fallible<v1::QueryResponse>> Executor::Query(Call& call, const v1::QueryRequest& request) {
  if (auto refusal = RefuseKey(request.write())) co_return *std::move(refusal);
  auto setup = PlanCall(request.options());
  if (!setup.ok()) co_return std::move(setup.failure());
  auto statement = PlanStatement(request.statement(), /*in_transaction=*/false, classifier_);
  if (!statement.ok()) co_return std::move(statement.failure());
  const Statements statements(&*statement, 1);
  const Budget budget = lender_.BudgetFor(call, *setup, statements);

  Collector collector(statements, 0, config_.limits.max_response_bytes,
                      Collector::OnOverflow::kStop);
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
                                                                  const v1::BatchRequest& request) {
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
    auto statement = PlanStatement(given, !request.independent(), classifier_);
    if (!statement.ok()) {
      statement.failure().set_statement_index(static_cast<std::uint32_t>(statements.size()));
      co_return std::move(statement.failure());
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

Task<Fallible<v1::BatchResponse>> Executor::Batch(Call& call, const v1::BatchRequest& request) {
  if (auto refusal = RefuseKey(request.write())) co_return *std::move(refusal);
  auto setup = PlanCall(request.options());
  if (!setup.ok()) co_return std::move(setup.failure());
  auto planned = co_await PlanBatch(call, request);
  if (!planned.ok()) co_return std::move(planned.failure());
  const Statements statements(*planned);
  const Budget budget = lender_.BudgetFor(call, *setup, statements);

  const std::size_t max_bytes = config_.limits.max_response_bytes;
  v1::BatchResponse response;
  std::optional<Collector> collector;
  const Lender::Script script = [&](Exchange& exchange) {
    if (request.independent()) return RunIndependent(exchange, statements, max_bytes, response);
    collector.emplace(statements, 0, max_bytes, Collector::OnOverflow::kStop);
    return CollectAtomic(exchange, statements, *collector, Standalone::kRefused);
  };
  std::optional<Failure> failure =
      co_await lender_.Run(call, budget, *setup, statements, script, *response.mutable_info());
  if (failure) co_return *std::move(failure);
  for (std::uint32_t i = 0; collector && i < statements.size(); ++i) {
    *response.add_entries()->mutable_result() = std::move(*collector->Release(i));
  }
  for (v1::BatchEntry& entry : *response.mutable_entries()) {
    if (entry.has_failure()) Stamp(board_, call.arrival(), *entry.mutable_failure());
  }
  co_return response;
}

Task<std::optional<Failure>> Executor::StreamQuery(Call& call,
                                                   const v1::StreamQueryRequest& request,
                                                   Outlet& outlet) {
  auto setup = PlanCall(request.options());
  if (!setup.ok()) co_return std::move(setup.failure());
  auto statement = PlanStatement(request.statement(), /*in_transaction=*/false, classifier_);
  if (!statement.ok()) co_return std::move(statement.failure());
  const Statements statements(&*statement, 1);
  const Budget budget = lender_.BudgetFor(call, *setup, statements);

  Streamer streamer(config_, outlet, request.statement().max_rows(), call.arrival());
  const Lender::Script script = [&](Exchange& exchange) {
    // Rows cannot be taken back, and a long read gains nothing from being prepared.
    exchange.BypassCache();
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
  failure = call.interruption() ? call.InterruptionFailure() : RanPast(budget);
  if (streamer.refusal()) failure = streamer.refusal();
  SetOutcome(*failure, v1::OUTCOME_COMMITTED, setup->read_only);
  co_return failure;
}

Task<std::optional<Failure>> Executor::Transaction(Call& call, Inlet& inlet, Outlet& outlet) {
  pgkeel::Transaction transaction(
      config_, lender_, classifier_, call, inlet, outlet,
      [&](Failure& failure) { Stamp(board_, call.arrival(), failure); });
  co_return co_await transaction.Run();
}

}  // namespace pgkeel
