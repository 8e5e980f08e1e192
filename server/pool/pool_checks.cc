// How the Pool pings its idle connections.
#include <algorithm>
#include <utility>
#include <vector>

#include "server/pool/pool.h"

namespace pgkeel {

// One connection's death may be the server's. All idle ones are tried at once, so that callers do
// not find the dead one by one.
void Pool::SuspectIdle() {
  for (const SlotPtr& slot : std::vector(idle_)) {
    if (slot->connection->breakage()) continue;
    BeginCheck(slot);
    loop_.Spawn(Validate(slot, /*is_evidence=*/false));
  }
}

Task<std::optional<Breakage>> Pool::Check(SlotPtr slot, Duration limit) {
  BeginCheck(slot);
  Publish();
  return RunCheck(std::move(slot), limit, /*is_evidence=*/true);
}

Task<> Pool::Validate(SlotPtr slot, bool is_evidence) {
  co_await RunCheck(slot, config_.pool.validation_timeout, is_evidence);
}

void Pool::BeginCheck(const SlotPtr& slot) {
  std::erase(idle_, slot);
  slot->state = Slot::State::kChecking;
  ++checking_;
}

Task<std::optional<Breakage>> Pool::RunCheck(SlotPtr slot, Duration limit, bool is_evidence) {
  const TimePoint start = Now();
  const std::optional<Breakage> error =
      co_await slot->connection->Ping(loop_, config_.pool.validation_query, limit);
  --checking_;
  if (slot->state == Slot::State::kClosed) co_return error;
  if (!error) {
    slot->connection->TakeAnswered();
    slot->verified_at = Now();
    if (is_evidence) health_.Answered(size(), /*to_a_call=*/false);
    Park(slot);
    co_return std::nullopt;
  }
  stats_.Update([](Snapshot& snapshot) { ++snapshot.health.failed_checks; });
  if (error->kind != Breakage::Kind::kLost) {
    Close(slot, CloseReason::kCheckFailed, error->cause, /*replace=*/true);
    co_return error;
  }
  // Checks that ran side by side tell of one event.
  if (is_evidence && start > last_failed_check_) {
    last_failed_check_ = Now();
    health_.Failed("a health check failed: " + error->cause);
  }
  // The others that are as old share its fate, and waiting for each to fail would take as long
  // again.
  for (const SlotPtr& other : std::vector(idle_)) {
    if (other->state != Slot::State::kIdle || other->verified_at > start) continue;
    Close(other, CloseReason::kCheckFailed, "another connection failed its check", true);
  }
  Close(slot, CloseReason::kCheckFailed, error->cause, /*replace=*/true);
  co_return error;
}

}  // namespace pgkeel
