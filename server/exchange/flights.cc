#include "server/exchange/flights.h"

#include "server/exchange/binding.h"

namespace pgkeel {

Task<bool> QueueTransaction(Exchange& exchange, Statements statements, std::uint32_t first,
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
    const bool queued = co_await BindAndExecute(exchange, statements[i], index, sink);
    if (!queued) co_return false;
    if (i + 1 < statements.size()) exchange.frame().ReadTimeLimit(statements[i], index);
  }
  if (hooks == nullptr) co_return true;
  co_return co_await hooks->BeforeCommit(exchange, sink);
}

Task<bool> FlyRange(Exchange& exchange, Statements statements, std::uint32_t first,
                    std::uint32_t end, bool independent, RowSink& sink, TransactionHooks* hooks) {
  if (exchange.flight().Halted()) co_return false;
  const std::uint32_t size = independent ? 1 : end - first;
  for (std::uint32_t i = first; i < end; i += size) {
    const bool queued =
        co_await QueueTransaction(exchange, statements.subspan(i, size), i, sink, hooks);
    if (!queued) co_return false;
    exchange.Commit(i + size - 1);
    // Should the next statement never answer, this one's fate is still known.
    if (i + size < end) exchange.pipeline().SendFlush();
  }
  if (end == statements.size()) exchange.Reset();
  co_return co_await exchange.Fly(sink);
}

bool IsKnownToStandAlone(const Exchange& exchange, const PlannedStatement& statement) {
  return statement.kind.scope == Classification::Scope::kStandalone &&
         exchange.frame().MayStandAlone();
}

bool IsFoundToStandAlone(const Exchange& exchange, const PlannedStatement& statement) {
  const std::optional<ServerError>& error = exchange.flight().error();
  return error && error->NeedsOwnTransaction() && !statement.kind.is_query &&
         exchange.frame().MayStandAlone();
}

Task<> FlyStandalone(Exchange& exchange, const PlannedStatement& statement, std::uint32_t index,
                     RowSink& sink) {
  if (exchange.flight().Halted()) co_return;
  exchange.frame().BeginStandalone(index);
  exchange.frame().Approach(statement, index);
  bool ready = co_await exchange.Fly(sink);
  if (!ready || exchange.flight().Halted()) co_return;
  ready = co_await BindAndExecute(exchange, statement, index, sink);
  if (ready) co_await exchange.Fly(sink);
}

}  // namespace pgkeel
