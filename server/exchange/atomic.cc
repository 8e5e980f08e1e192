#include "server/exchange/atomic.h"

namespace pgkeel {

Task<std::optional<Failure>> RunAtomic(Exchange& exchange, Statements statements, RowSink& sink,
                                       Standalone standalone, TransactionHooks* hooks) {
  const std::uint32_t count = Count(statements);
  const bool may_stand_alone = standalone == Standalone::kAllowed;
  bool alone = may_stand_alone && IsKnownToStandAlone(exchange, statements[0]);
  while (true) {
    sink.RestartAt(0);
    Stopped stop;
    if (alone) {
      stop = co_await FlyStandalone(exchange, statements[0], 0, sink);
    } else {
      stop = co_await FlyRange(exchange, statements, 0, count, /*independent=*/false, sink, hooks);
    }
    stop = co_await exchange.Conclude(std::move(stop), 0, count, sink);
    if (!stop) co_return std::nullopt;
    // Both reruns follow a rollback, and each happens once.
    bool again = !alone && exchange.progress().committed() == 0 && stop->can_continue;
    alone = again && may_stand_alone && IsFoundToStandAlone(exchange, statements[0], *stop);
    again = alone || (again && exchange.statements().BlameCache(*stop));
    if (!again) co_return exchange.Explain(*stop, 0, count);
    exchange.ResumeAt(0);
  }
}

Task<std::optional<Failure>> CollectAtomic(Exchange& exchange, Statements statements,
                                           ResultCollector& collector, Standalone standalone) {
  std::optional<Failure> failure = co_await RunAtomic(exchange, statements, collector, standalone);
  if (failure) co_return failure;
  const Stopped stop = co_await exchange.LookUpTypes(collector.unknown_types(), 0, collector);
  if (stop) co_return exchange.Explain(*stop, 0, Count(statements));
  collector.ApplyTypes(exchange.connection().types());
  failure = collector.refusal();
  if (failure) SetOutcome(*failure, v1::OUTCOME_COMMITTED, exchange.setup().read_only);
  co_return failure;
}

}  // namespace pgkeel
