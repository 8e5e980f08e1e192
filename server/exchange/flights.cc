#include "server/exchange/flights.h"

namespace pgkeel {

Task<Stopped> QueueTransaction(Exchange& exchange, Statements statements, std::uint32_t first,
                               RowSink& sink, TransactionHooks* hooks) {
  const bool hold_back = statements.size() > 1 && !statements[0].kind.effects.takes_snapshot;
  exchange.frame().Begin(first,
                         hold_back ? Frame::Opening::kWithoutSnapshot : Frame::Opening::kQuery);
  if (hooks != nullptr) hooks->AfterBegin(exchange);
  exchange.frame().ApplySettings(first);
  for (std::uint32_t i = 0; i < statements.size(); ++i) {
    const std::uint32_t index = first + i;
    exchange.frame().Approach(statements[i], index);
    if (hooks != nullptr && !exchange.frame().before_snapshot())
      hooks->BeforeStatement(exchange, index);
    Stopped stop = co_await BindAndExecute(exchange, statements[i], index, sink);
    if (stop) co_return stop;
    if (i + 1 < statements.size()) exchange.frame().ReadTimeLimit(statements[i], index);
  }
  if (hooks == nullptr) co_return std::nullopt;
  co_return co_await hooks->BeforeCommit(exchange, sink);
}

Task<Stopped> FlyRange(Exchange& exchange, Statements statements, std::uint32_t first,
                       std::uint32_t end, bool independent, RowSink& sink,
                       TransactionHooks* hooks) {
  if (Stopped halt = exchange.Halted()) co_return halt;
  const std::uint32_t size = independent ? 1 : end - first;
  for (std::uint32_t i = first; i < end; i += size) {
    Stopped stop = co_await QueueTransaction(exchange, statements.subspan(i, size), i, sink, hooks);
    if (stop) co_return stop;
    exchange.Commit(i + size - 1);
    // Should the next statement never answer, this one's fate is still known.
    if (i + size < end) exchange.pipeline().SendFlush();
  }
  if (end == statements.size()) exchange.Reset();
  co_return co_await exchange.Fly(sink);
}

bool IsKnownToStandAlone(Exchange& exchange, const PlannedStatement& statement) {
  return statement.kind.scope == Classification::Scope::kStandalone &&
         exchange.frame().MayStandAlone();
}

bool IsFoundToStandAlone(Exchange& exchange, const PlannedStatement& statement, const Stop& stop) {
  return stop.error && stop.error->NeedsOwnTransaction() && !statement.kind.is_query &&
         exchange.frame().MayStandAlone();
}

Task<Stopped> FlyStandalone(Exchange& exchange, const PlannedStatement& statement,
                            std::uint32_t index, RowSink& sink) {
  if (Stopped halt = exchange.Halted()) co_return halt;
  exchange.frame().BeginStandalone(index);
  exchange.frame().Approach(statement, index);
  Stopped stop = co_await exchange.Fly(sink);
  if (!stop) stop = exchange.Halted();
  if (!stop) stop = co_await BindAndExecute(exchange, statement, index, sink);
  if (!stop) stop = co_await exchange.Fly(sink);
  co_return stop;
}

}  // namespace pgkeel
