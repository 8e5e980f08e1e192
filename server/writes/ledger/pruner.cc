#include "server/writes/ledger/pruner.h"

#include <algorithm>

namespace pgkeel {

Pruner::Pruner(Loop& loop, const Config& config, Ledger& ledger, Log& log)
    : config_(config),
      ledger_(ledger),
      log_(log),
      call_(loop, {.request_id = "prune", .own = true}, Clock::now(), std::nullopt) {}

Task<> Pruner::Run() {
  const Duration interval = std::min<Duration>(config_.writes.key_retention / 10, 1min);
  bool more = false;
  while (true) {
    co_await call_.Sleep(Clock::now() + (more ? 0s : interval));
    if (call_.interruption()) co_return;
    if (!ledger_.used()) continue;
    const Budget budget = Budget::Longest(config_.time, Clock::now());
    co_await ledger_.DismissFormerLogins(call_, budget);
    Fallible<bool> pruned = co_await ledger_.Prune(call_, budget);
    more = pruned.ok() && *pruned;
    if (!pruned.ok() && !pruned.failure().retryable()) {
      log_.Warn("prune_failed", "Cannot delete expired keys: " + pruned.failure().message());
    }
  }
}

}  // namespace pgkeel
