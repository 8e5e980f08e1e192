#include "server/calls/calls.h"

#include <utility>

#include "server/exchange/atomic.h"
#include "server/results/result_streamer.h"

namespace pgkeel {

Task<std::optional<Failure>> RunStreamQuery(Engine& engine, Call& call,
                                            const v1::StreamQueryRequest& request,
                                            MessageWriter& writer) {
  auto setup = PlanCall(request.options(), call.origin());
  if (!setup.ok()) co_return std::move(setup.failure());
  setup->lease_kind = LeaseKind::kStream;
  Budget budget = engine.BudgetFor(call, *setup, {});
  Planner planner(engine.planning(), call, budget, *setup, RunsIn::kOwnTransaction);
  auto statement = co_await planner.Plan(request.statement());
  if (!statement.ok()) co_return std::move(statement.failure());
  const Statements statements(&*statement, 1);
  budget = engine.BudgetFor(call, *setup, statements);

  Outbox outbox(engine.config().time, writer, Outbox::Requests::kOne);
  constexpr ResultStreamer::Fields kFields{
      .chunk = v1::StreamQueryResponse::kChunkFieldNumber,
      .progress = v1::StreamQueryResponse::kProgressFieldNumber};
  ResultStreamer streamer(engine.config(), outbox, kFields, statements, call);
  const Engine::Work work = [&](Exchange& exchange) {
    // Rows cannot be taken back, and a long read gains nothing from being prepared.
    exchange.BypassCache();
    return RunAtomic(exchange, statements, streamer, Standalone::kAllowed);
  };
  v1::CallInfo info;
  std::optional<Failure> failure =
      co_await engine.Run(call, budget, *setup, statements, work, info);
  if (failure) failure->clear_statement_index();
  v1::StreamQueryResponse last;
  if (!failure) *last.mutable_info() = info;
  streamer.End(failure ? 0 : 1, last);
  co_return co_await streamer.Deliver(budget, *setup, std::move(failure));
}

}  // namespace pgkeel
