#include "server/calls/calls.h"

#include <utility>

#include "server/exchange/atomic.h"

namespace pgkeel {

Task<Fallible<v1::QueryResponse>> RunQuery(Engine& engine, Call& call,
                                           const v1::QueryRequest& request) {
  auto setup = PlanCall(request.options(), call.origin());
  if (!setup.ok()) co_return std::move(setup.failure());
  Budget budget = engine.BudgetFor(call, *setup, {});
  Planner planner(engine.planning(), call, budget, *setup, RunsIn::kOwnTransaction);
  auto statement = co_await planner.Plan(request.statement());
  if (!statement.ok()) co_return std::move(statement.failure());
  const Statements statements(&*statement, 1);
  budget = engine.BudgetFor(call, *setup, statements);

  ResultCollector collector(statements, 0, engine.config().limits.max_response_bytes,
                            ResultCollector::OnOverflow::kStop, call.results());
  const Engine::Work work = [&](Exchange& exchange) {
    return CollectAtomic(exchange, statements, collector, Standalone::kAllowed);
  };
  v1::QueryResponse response;
  std::optional<Failure> failure =
      co_await engine.Run(call, budget, *setup, statements, work, *response.mutable_info());
  if (failure) {
    failure->clear_statement_index();
    co_return *std::move(failure);
  }
  *response.mutable_result() = std::move(*collector.Release(0));
  co_return response;
}

}  // namespace pgkeel
