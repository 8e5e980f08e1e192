#include "server/exchange/flights.h"

#include "server/exchange/binding.h"

namespace pgkeel {
namespace {

// For `statements`, of which the first is number `index`.
void OpenTransaction(Exchange& exchange, Statements statements, std::uint32_t index,
                     TransactionHooks* hooks) {
  const bool hold_back = statements.size() > 1 && !statements[0].kind.effects.takes_snapshot;
  exchange.frame().Begin(index,
                         hold_back ? Frame::Opening::kWithoutSnapshot : Frame::Opening::kQuery);
  if (hooks != nullptr) hooks->AfterBegin(exchange);
  exchange.frame().ApplySettings(index);
}

}  // namespace

Task<bool> FlyRange(Exchange& exchange, Statements statements, std::uint32_t first,
                    std::uint32_t end, bool independent, RowSink& sink, TransactionHooks* hooks) {
  if (exchange.flight().Halted()) co_return false;
  for (std::uint32_t i = first; i < end; ++i) {
    if (independent || i == first) {
      OpenTransaction(exchange, statements.subspan(i, independent ? 1 : end - i), i, hooks);
    }
    exchange.frame().Approach(statements[i], i);
    if (hooks != nullptr && !exchange.frame().before_snapshot())
      hooks->BeforeStatement(exchange, i);
    const bool queued = co_await BindAndExecute(exchange, statements[i], i, sink);
    if (!queued) co_return false;
    if (!independent && i + 1 < end) exchange.frame().ReadTimeLimit(statements[i], i);
    if (hooks != nullptr && i + 1 == end) {
      const bool sealed = co_await hooks->BeforeCommit(exchange, sink);
      if (!sealed) co_return false;
    }
    if (independent || i + 1 == end) exchange.Commit(i);
    // Should the next statement never answer, this one's fate is still known.
    if (independent && i + 1 < end) exchange.pipeline().SendFlush();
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
