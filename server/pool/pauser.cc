#include "server/pool/pauser.h"

#include <fmt/core.h>

#include <algorithm>
#include <vector>

#include "absl/strings/str_join.h"
#include "server/policy/proto_time.h"
#include "text/duration.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr Duration kDrainPollInterval = 2ms;
// As many as fit in a failure's message.
constexpr std::size_t kMaxNamedHolders = 3;
constexpr std::size_t kMaxHolderFieldBytes = 48;

// One that is being restored may still be running its last call's statement.
bool IsInUse(const SlotPtr& slot) {
  return slot->state == Slot::State::kLeased || slot->state == Slot::State::kRestoring;
}

}  // namespace

Task<> Pauser::Run() {
  while (!stopped_) {
    if (paused() && pool_.Now() >= ends_at_) {
      log_.Warn("pause_expired", "The pause reached its limit without a Resume, so calls go on");
      End(PauseEnd::kExpired);
    }
    co_await wakeup_.WaitUntil(paused() ? ends_at_ : kNever);
  }
}

void Pauser::Stop() {
  stopped_ = true;
  wakeup_.Notify();
  if (state_ == State::kDraining) End(PauseEnd::kFailed);
  if (paused()) queue_.SetGate(LeaseQueue::Gate::kShut);
}

Task<Fallible<v1::PauseResponse>> Pauser::Pause(Call& call, TimePoint deadline, Duration limit) {
  if (stopped_) co_return ShuttingDown();
  if (state_ == State::kRunning) Hold();
  const TimePoint this_pause = held_since_;
  const TimePoint ends_at = call.arrival() + limit;
  const TimePoint give_up = std::min(deadline, ends_at);
  const auto draining = [&] { return state_ == State::kDraining && held_since_ == this_pause; };
  ++askers_;
  while (draining() && std::ranges::any_of(pool_.slots(), IsInUse) && !call.interruption() &&
         pool_.Now() < give_up) {
    co_await call.wakeup().WaitUntil(std::min(give_up, pool_.Now() + kDrainPollInterval));
  }
  --askers_;
  if (stopped_) co_return ShuttingDown();
  if (state_ == State::kRunning || held_since_ != this_pause) {
    co_return Permanent(v1::FAILURE_CODE_CANCELLED, "A Resume came before the pause was complete.",
                        "Find out who sent it, and pause again.");
  }
  const std::string holders = Holders();
  if (!holders.empty() || (call.interruption() && !paused())) {
    Failure failure =
        call.interruption()
            ? call.InterruptionFailure()
            : Transient(
                  v1::FAILURE_CODE_TIMEOUT,
                  "The service is not paused, because connections are held by " + holders + ".",
                  "Let those calls end, or stop them with pgkeel cancel, and pause again.");
    log_.About(call.origin(), LogLevel::kWarning, "pause_failed", failure.message());
    if (askers_ == 0) End(PauseEnd::kFailed);
    co_return failure;
  }
  ends_at_ = ends_at;
  Complete(call);
  v1::PauseResponse response;
  SetDuration(std::max<Duration>(ends_at_ - pool_.Now(), 0s), *response.mutable_ends_in());
  co_return response;
}

void Pauser::Resume(const Call& call, v1::ResumeResponse& response) {
  if (state_ == State::kRunning || stopped_) return;
  const Duration held = pool_.Now() - held_since_;
  response.set_was_paused(true);
  response.set_waiting(queue_.waiting());
  SetDuration(held, *response.mutable_paused_for());
  log_.About(call.origin(), LogLevel::kInfo, "resumed", "Resumed after " + FormatDuration(held),
             {{"paused_seconds", held}, {"waiting", queue_.waiting()}});
  End(PauseEnd::kResumed);
}

void Pauser::Hold() {
  state_ = State::kDraining;
  held_since_ = pool_.Now();
  stats_.Update([](Snapshot& now) { now.pause.holds_calls = true; });
  queue_.SetGate(LeaseQueue::Gate::kHeld);
}

void Pauser::Complete(const Call& call) {
  state_ = State::kPaused;
  pool_.Suspend();
  opener_.EndShortage();
  stats_.Update([this](Snapshot& now) { now.pause.ends_at = ends_at_; });
  log_.About(call.origin(), LogLevel::kInfo, "paused", "Paused, with every connection closed",
             {{"ends_in_seconds", ends_at_ - pool_.Now()}});
  wakeup_.Notify();
}

void Pauser::End(PauseEnd how) {
  state_ = State::kRunning;
  stats_.Update([&](Snapshot& now) {
    now.pause.ends_at = kNever;
    now.pause.holds_calls = false;
    now.pause.last_end = pool_.Now();
    ++now.pause.ended.at(static_cast<std::size_t>(how));
  });
  pool_.Reopen();
  queue_.SetGate(LeaseQueue::Gate::kOpen);
}

std::string Pauser::Holders() const {
  std::vector<const LeaseRecord*> records;
  for (const SlotPtr& slot : pool_.slots()) {
    if (IsInUse(slot)) records.push_back(&slot->record);
  }
  std::ranges::sort(records, {}, &LeaseRecord::since);
  std::vector<std::string> named;
  for (const LeaseRecord* record : records) {
    if (named.size() == kMaxNamedHolders) {
      named.push_back(fmt::format("and {} more", records.size() - kMaxNamedHolders));
      break;
    }
    const Origin& origin = record->origin;
    named.push_back(fmt::format("{} {} (request {} from {}, for {})", origin.RpcName(), origin.id,
                                ClipUtf8(origin.request_id, kMaxHolderFieldBytes),
                                ClipUtf8(origin.own              ? "pgkeel"
                                         : origin.caller.empty() ? origin.peer
                                                                 : origin.caller,
                                         kMaxHolderFieldBytes),
                                FormatDuration(std::chrono::floor<std::chrono::milliseconds>(
                                    pool_.Now() - record->since))));
  }
  return absl::StrJoin(named, ", ");
}

}  // namespace pgkeel
