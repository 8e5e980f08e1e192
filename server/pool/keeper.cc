#include "server/pool/keeper.h"

#include <fmt/core.h>

#include <algorithm>

#include "absl/time/clock.h"
#include "absl/time/time.h"
#include "text/duration.h"

namespace pgkeel {

Task<> Keeper::Run() {
  while (!stopped_) {
    const TimePoint next = Advance(Clock::now());
    co_await pool_.schedule_changed().WaitUntil(next);
  }
}

void Keeper::Stop() {
  stopped_ = true;
  pool_.schedule_changed().Notify();
}

TimePoint Keeper::Advance(TimePoint now) {
  pool_.DropBrokenIdle();
  TimePoint next = std::min(RecycleIdle(now), WatchQueue(now));
  for (const SlotPtr& slot : std::vector(pool_.slots())) {
    if (slot->state == Slot::State::kLeased) next = std::min(next, WatchLoan(slot, now));
  }
  return next;
}

TimePoint Keeper::RecycleIdle(TimePoint now) {
  TimePoint next = kNever;
  for (const SlotPtr& slot : std::vector(pool_.idle())) {
    const TimePoint due = pool_.RecycleAt(*slot);
    if (due <= now) {
      pool_.Recycle(slot, now);
    } else {
      next = std::min(next, due);
    }
  }
  return next;
}

TimePoint Keeper::WatchLoan(const SlotPtr& slot, TimePoint now) {
  Loan& loan = slot->loan;
  if (now >= loan.leaked_at && loan.leaks_only_by_waiting) {
    loan.leaked_at = std::min(loan.waiting_since, now) + config_.leak_detection_timeout;
  }
  if (now >= loan.leaked_at) {
    loan.leaked_at = kNever;
    const Duration held = now - loan.since;
    const std::string_view file = loan.where.file_name();
    board_.Update([](Snapshot& snapshot) { ++snapshot.pool.leaks; });
    log_.Warn(
        "possible_leak",
        fmt::format("Connection {} has been held for {} by request {}", slot->connection->id(),
                    FormatDuration(held), loan.origin.request_id),
        {{"connection", slot->connection->id()},
         {"held_seconds", held},
         {"acquired_at",
          absl::FormatTime("%Y-%m-%dT%H:%M:%E3SZ", absl::Now() - absl::FromChrono(held),
                           absl::UTCTimeZone())},
         {"rpc", Name(loan.origin.rpc)},
         {"request", loan.origin.request_id},
         {"caller", loan.origin.caller},
         {"peer", loan.origin.peer},
         {"source", fmt::format("{}:{}", file.substr(file.rfind('/') + 1), loan.where.line())},
         {"fingerprint", fmt::format("{:016x}", loan.fingerprint)}});
  }
  if (now < loan.orphaned_at) return std::min(loan.leaked_at, loan.orphaned_at);
  pool_.Close(slot, CloseReason::kOrphaned, "its lease outlived the call", /*replace=*/true);
  return kNever;
}

TimePoint Keeper::WatchQueue(TimePoint now) {
  const TimePoint since = pool_.queued_since();
  if (since == kNever) return kNever;
  if (now >= std::max(since, queue_warned_at_) + config_.queue_warning_time) {
    queue_warned_at_ = now;
    log_.Warn("queue_not_emptying",
              "Calls keep waiting for connections; find the slow ones or raise POOL_MAX_SIZE",
              {{"waiting", pool_.waiting()},
               {"connections", pool_.size()},
               {"queued_seconds", now - since}});
  }
  return std::max(since, queue_warned_at_) + config_.queue_warning_time;
}

}  // namespace pgkeel
