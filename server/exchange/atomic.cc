#include "server/exchange/atomic.h"

namespace pgkeel {
namespace {

Task<std::optional<Failure>> RunTogether(Exchange& exchange, Statements statements, RowSink& sink,
                                         Standalone standalone, TransactionHooks* hooks) {
  const std::uint32_t count = Count(statements);
  const bool may_stand_alone = standalone == Standalone::kAllowed;
  bool alone = may_stand_alone && IsKnownToStandAlone(exchange, statements[0]);
  while (true) {
    sink.RestartAt(0);
    if (alone) {
      co_await FlyStandalone(exchange, statements[0], 0, sink);
    } else {
      co_await FlyRange(exchange, statements, 0, count, /*independent=*/false, sink, hooks);
    }
    co_await exchange.ConfirmCommits(sink);
    if (const auto& refusal = sink.refusal()) exchange.flight().Halt(*refusal);
    if (exchange.flight().progress().OutcomeOf(0, count) == v1::OUTCOME_COMMITTED &&
        !sink.refusal()) {
      co_return std::nullopt;
    }
    if (alone || exchange.flight().progress().committed() > 0 || !exchange.flight().CanContinue())
      break;
    // Both reruns follow a rollback, and each happens once.
    alone = may_stand_alone && IsFoundToStandAlone(exchange, statements[0]);
    if (!alone && !exchange.statements().BlameCache()) break;
    exchange.ResumeAt(0);
  }
  co_return exchange.flight().Explain(0, count);
}

}  // namespace

Task<std::optional<Failure>> RunAtomic(Exchange& exchange, Statements statements, RowSink& sink,
                                       Standalone standalone) {
  return RunTogether(exchange, statements, sink, standalone, nullptr);
}

Task<std::optional<Failure>> RunWithHooks(Exchange& exchange, Statements statements, RowSink& sink,
                                          TransactionHooks& hooks) {
  return RunTogether(exchange, statements, sink, Standalone::kRefused, &hooks);
}

Task<std::optional<Failure>> CollectAtomic(Exchange& exchange, Statements statements,
                                           ResultCollector& collector, Standalone standalone) {
  std::optional<Failure> failure = co_await RunAtomic(exchange, statements, collector, standalone);
  if (failure) co_return failure;
  const bool known =
      co_await exchange.statements().LookUpTypes(collector.unknown_types(), 0, collector);
  if (!known) co_return exchange.flight().Explain(0, Count(statements));
  collector.ApplyTypes(exchange.connection().types());
  failure = collector.refusal();
  if (failure) SetOutcome(*failure, v1::OUTCOME_COMMITTED, exchange.setup().read_only);
  co_return failure;
}

}  // namespace pgkeel
