#include "server/calls/calls.h"

#include <optional>
#include <utility>

#include "server/exchange/atomic.h"

namespace pgkeel {

Task<Fallible<v1::BatchResponse>> RunBatch(Engine& engine, Call& call,
                                           const v1::BatchRequest& request) {
  auto setup = PlanCall(request.options(), call.origin());
  if (!setup.ok()) co_return std::move(setup.failure());
  Budget budget = engine.BudgetFor(call, *setup, {});
  Planner planner(engine.planning(), call, budget, *setup,
                  request.independent() ? RunsIn::kOwnTransaction : RunsIn::kSharedTransaction);
  auto planned = co_await planner.PlanBatch(request.statements());
  if (!planned.ok()) co_return std::move(planned.failure());
  const Statements statements(*planned);
  budget = engine.BudgetFor(call, *setup, statements);

  const std::size_t max_bytes = engine.config().limits.max_response_bytes;
  v1::BatchResponse response;
  std::optional<ResultCollector> collector;
  call.activity().work.independent = request.independent();
  const Engine::Work work = [&](Exchange& exchange) {
    if (request.independent())
      return RunIndependent(exchange, statements, max_bytes, call.results(), response);
    collector.emplace(statements, 0, max_bytes, ResultCollector::OnOverflow::kStop, call.results());
    return CollectAtomic(exchange, statements, *collector, Standalone::kRefused);
  };
  std::optional<Failure> failure =
      co_await engine.Run(call, budget, *setup, statements, work, *response.mutable_info());
  if (failure) co_return *std::move(failure);
  if (collector) collector->ReleaseAll(response);
  for (v1::BatchEntry& entry : *response.mutable_entries()) {
    if (!entry.has_failure()) continue;
    Stamp(engine.stats(), call.arrival(), *entry.mutable_failure());
    engine.monitor().NoteOutcome(call, entry.failure());
  }
  co_return response;
}

}  // namespace pgkeel
