#include "server/pool/pool_manager.h"

#include <fmt/core.h>

#include <algorithm>

namespace pgkeel {

PoolManager::PoolManager(Loop& loop, ConnectionSource& connector, const Config& config,
                         SharedStats& stats, Log& log)
    : loop_(loop),
      config_(config),
      stats_(stats),
      log_(log),
      health_(loop, config, stats, log),
      pool_(loop, config, health_, stats, log),
      logins_(loop, config, connector, pool_, stats, log),
      queue_(config, pool_, logins_, health_, stats, log),
      opener_(loop, config, connector, pool_, health_, stats, log),
      primary_finder_(loop, connector, pool_),
      housekeeper_(config.pool, pool_, queue_, stats, log),
      pinger_(config.health, pool_, health_, stats),
      pauser_(loop, pool_, queue_, opener_, stats, log) {
  opener_.OnProgress([this] {
    if (on_connect_ended_) on_connect_ended_();
    NotifyProgress();
  });
}

Task<std::optional<std::string>> PoolManager::Start() {
  loop_.Spawn(opener_.Run());
  loop_.Spawn(primary_finder_.Run());
  loop_.Spawn(housekeeper_.Run());
  loop_.Spawn(pauser_.Run());
  const DatabaseConfig& database = config_.database;
  const int attempts = database.required_at_start ? database.start_retries + 1 : 1;
  while (!shutting_down() && pool_.size() < config_.pool.min_size) {
    const bool gave_up = opener_.failed_attempts() >= (pool_.size() > 0 ? 1 : attempts);
    if (gave_up && pool_.size() == 0 && database.required_at_start) co_return health_.last_error();
    if (gave_up) break;
    co_await AwaitProgress(kNever);
  }
  health_.Started(pool_.size());
  loop_.Spawn(pinger_.Run());
  co_return std::nullopt;
}

Task<v1::ResetPoolResponse> PoolManager::Reset(TimePoint deadline) {
  const auto opened = [this] {
    return stats_.Read([](const Snapshot& snapshot) { return snapshot.pool.opened; });
  };
  const std::uint64_t opened_before = opened();
  v1::ResetPoolResponse response;
  response.set_closed(static_cast<std::uint32_t>(pool_.idle().size()));
  response.set_deferred(pool_.size() - response.closed());
  stats_.Update([](Snapshot& snapshot) { ++snapshot.pool.resets; });
  log_.Info("pool_reset", "Replacing every connection on request",
            {{"idle", response.closed()}, {"busy", response.deferred()}});
  pool_.CondemnAll(CloseReason::kReset);

  opener_.RetryNow();
  while (opener_.opening() > 0 && opened() - opened_before < response.closed() &&
         !shutting_down() && pool_.Now() < deadline) {
    co_await AwaitProgress(deadline);
  }
  response.set_replaced(static_cast<std::uint32_t>(
      std::min<std::uint64_t>(opened() - opened_before, response.closed())));
  co_return response;
}

Task<v1::ResumeResponse> PoolManager::Resume(const Call& call, TimePoint deadline) {
  v1::ResumeResponse response;
  pauser_.Resume(call, response);
  opener_.RetryNow();
  while (pool_.size() == 0 && opener_.opening() > 0 && !shutting_down() && pool_.Now() < deadline)
    co_await AwaitProgress(deadline);
  if (pool_.size() > 0) {
    const PooledConnection& newest = *pool_.slots().back()->connection;
    response.set_server(newest.facts().server);
    response.set_writable(!newest.ServerIsReadOnly());
  } else {
    const std::optional<Shortage>& shortage = pool_.shortage();
    response.set_problem(shortage ? shortage->error.cause : "no connection has opened yet");
  }
  co_return response;
}

void PoolManager::Reconfigure() {
  health_.Reconfigure();
  queue_.Reconfigure();
  pool_.Reconfigure();
}

void PoolManager::BeginShutdown(std::string_view cause) {
  health_.ShutDown(cause);
  pinger_.Stop();
  pauser_.Stop();
  NotifyProgress();
}

void PoolManager::LogForcedCloses() {
  for (const SlotPtr& slot : pool_.slots()) {
    if (slot->state != Slot::State::kLeased) continue;
    log_.About(
        slot->record.origin, LogLevel::kWarning, "forced_close",
        fmt::format("Shutdown is taking connection {} from its call", slot->connection->id()),
        {{"connection", slot->connection->id()},
         {"held_seconds", pool_.Now() - slot->record.since}});
  }
}

Task<> PoolManager::Close(TimePoint deadline) {
  opener_.Stop();
  logins_.Stop();
  primary_finder_.Stop();
  housekeeper_.Stop();
  pauser_.Stop();
  // A connection that is being restored is left to finish, so that its cancel gets through.
  for (const SlotPtr& slot : std::vector(pool_.slots())) {
    slot->condemned = CloseReason::kShutdown;
    if (slot->state != Slot::State::kRestoring)
      pool_.Close(slot, CloseReason::kShutdown, "", false);
  }
  Wakeup pause(loop_);
  while (pool_.size() > 0 && pool_.Now() < deadline) {
    co_await pause.WaitUntil(std::min(deadline, pool_.Now() + 5ms));
  }
  for (const SlotPtr& slot : std::vector(pool_.slots())) {
    pool_.Close(slot, CloseReason::kShutdown, "forced, with its statement unanswered", false);
  }
  health_.Terminate();
}

bool PoolManager::shutting_down() const {
  return health_.lifecycle().state() >= v1::LIFECYCLE_STATE_SHUTTING_DOWN;
}

Task<> PoolManager::AwaitProgress(TimePoint deadline) {
  Wakeup wakeup(loop_);
  awaiting_progress_.insert(&wakeup);
  co_await wakeup.WaitUntil(deadline);
  awaiting_progress_.erase(&wakeup);
}

void PoolManager::NotifyProgress() {
  for (Wakeup* wakeup : awaiting_progress_) wakeup->Notify();
}

}  // namespace pgkeel
