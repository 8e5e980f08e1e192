#include "server/calls/stream_query.h"

#include <algorithm>
#include <utility>

#include "server/exchange/atomic.h"
#include "server/exchange/row_streamer.h"

namespace pgkeel {

Task<std::optional<Failure>> RunStreamQuery(Engine& engine, Call& call,
                                            const v1::StreamQueryRequest& request,
                                            MessageWriter& writer) {
  auto setup = PlanCall(request.options(), call.origin().caller);
  if (!setup.ok()) co_return std::move(setup.failure());
  auto statement =
      PlanStatement(request.statement(), *setup, /*in_transaction=*/false, engine.classifier());
  if (!statement.ok()) co_return std::move(statement.failure());
  const Statements statements(&*statement, 1);
  const Budget budget = engine.BudgetFor(call, *setup, statements);

  RowStreamer streamer(engine.config(), writer, request.statement().max_rows(), call.arrival(),
                       call.results());
  const Engine::Work work = [&](Exchange& exchange) {
    // Rows cannot be taken back, and a long read gains nothing from being prepared.
    exchange.frame().BypassCache();
    return RunAtomic(exchange, statements, streamer, Standalone::kAllowed);
  };
  v1::CallInfo info;
  std::optional<Failure> failure =
      co_await engine.Run(call, budget, *setup, statements, work, info);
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

}  // namespace pgkeel
