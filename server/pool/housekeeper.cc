#include "server/pool/housekeeper.h"

#include <fmt/core.h>

#include <algorithm>

#include "absl/time/clock.h"
#include "absl/time/time.h"
#include "server/sql/shape.h"
#include "text/duration.h"

namespace pgkeel {

Task<> Housekeeper::Run() {
  while (!stopped_) {
    const TimePoint next = Advance(pool_.Now());
    co_await pool_.schedule_changed().WaitUntil(next);
  }
}

void Housekeeper::Stop() {
  stopped_ = true;
  pool_.schedule_changed().Notify();
}

TimePoint Housekeeper::Advance(TimePoint now) {
  pool_.DropBrokenIdle();
  TimePoint next = std::min({RecycleIdle(now), WatchQueue(now), queue_.DispatchIfDue(now)});
  for (const SlotPtr& slot : std::vector(pool_.slots())) {
    if (slot->state == Slot::State::kLeased) next = std::min(next, WatchLease(slot, now));
  }
  return next;
}

TimePoint Housekeeper::RecycleIdle(TimePoint now) {
  TimePoint next = kNever;
  for (const SlotPtr& slot : std::vector(pool_.idle())) {
    const TimePoint due = pool_.RecycleAt(*slot);
    const TimePoint reset_due =
        slot->connection->unreset_for().empty() ? kNever : slot->used_at + kLongestUnreset;
    if (due <= now) {
      pool_.Recycle(slot, now);
    } else if (reset_due <= now) {
      pool_.ResetIdle(slot);
    } else {
      next = std::min({next, due, reset_due});
    }
  }
  return next;
}

TimePoint Housekeeper::WatchLease(const SlotPtr& slot, TimePoint now) {
  LeaseRecord& record = slot->record;
  if (now >= record.leaked_at && record.leaks_only_by_waiting) {
    record.leaked_at = std::min(record.waiting_since, now) + config_.leak_detection_timeout;
  }
  if (now >= record.leaked_at) {
    record.leaked_at = kNever;
    const Duration held = now - record.since;
    const std::string_view file = record.where.file_name();
    stats_.Update([](Snapshot& snapshot) { ++snapshot.pool.leaks; });
    log_.About(
        record.origin, LogLevel::kWarning, "possible_leak",
        fmt::format("Connection {} has been held for {} by request {}", slot->connection->id(),
                    FormatDuration(held), record.origin.request_id),
        {{"connection", slot->connection->id()},
         {"held_seconds", held},
         {"acquired_at",
          absl::FormatTime("%Y-%m-%dT%H:%M:%E3SZ", absl::Now() - absl::FromChrono(held),
                           absl::UTCTimeZone())},
         {"source", fmt::format("{}:{}", file.substr(file.rfind('/') + 1), record.where.line())},
         {"fingerprint", FormatFingerprint(record.fingerprint)}});
  }
  if (now < record.orphaned_at) return std::min(record.leaked_at, record.orphaned_at);
  pool_.Close(slot, CloseReason::kOrphaned, "its lease outlived the call", /*replace=*/true);
  return kNever;
}

TimePoint Housekeeper::WatchQueue(TimePoint now) {
  const TimePoint since = queue_.queued_since();
  if (since == kNever) return kNever;
  if (now >= std::max(since, queue_warned_at_) + config_.queue_warning_time) {
    queue_warned_at_ = now;
    // Without connections, the log already says why: an outage or a pause.
    if (pool_.size() > 0)
      log_.Warn("queue_not_emptying",
                "Calls keep waiting for connections; find the slow ones or raise POOL_MAX_SIZE",
                {{"waiting", queue_.waiting()},
                 {"connections", pool_.size()},
                 {"queued_seconds", now - since}});
  }
  return std::max(since, queue_warned_at_) + config_.queue_warning_time;
}

}  // namespace pgkeel
