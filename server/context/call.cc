#include "server/context/call.h"

#include <algorithm>

namespace pgkeel {

Task<> Call::Sleep(TimePoint until) {
  while (Clock::now() < until && !interruption_) co_await wakeup_.WaitUntil(until);
}

void Call::FollowTrace(std::string_view traceparent) {
  if (traceparent.empty() || !activity_.span.open || activity_.span.has_own_parent) return;
  const Trace trace = Trace::Parse(traceparent);
  activity_.span.has_own_parent = trace.known();
  if (trace.known()) origin_.trace = trace;
}

void Call::Interrupt(Interruption why, TimePoint answer_by) {
  if (!interruption_) interruption_ = why;
  answer_by_ = std::min(answer_by_, answer_by);
  wakeup_.Notify();
}

void Call::Reclaim(std::optional<Failure> why) {
  reclaimed_ = std::move(why);
  wakeup_.Notify();
}

std::optional<Call::Interruption> Call::interruption() const {
  if (!interruption_ && step_cancelled_ && (step_cancelled_() || reclaimed_))
    return Interruption::kStepCancelled;
  return interruption_;
}

Failure Call::InterruptionFailure() const {
  if (!interruption_ && reclaimed_) return *reclaimed_;
  if (!interruption_) {
    return Permanent(v1::FAILURE_CODE_CANCELLED, "The caller cancelled the step.",
                     "Send it again if it is still wanted.");
  }
  if (interruption_ == Interruption::kRevoked) {
    return Permanent(v1::FAILURE_CODE_UNAUTHENTICATED, "The call's token has been withdrawn.",
                     "Open another stream with a current token.");
  }
  if (interruption_ == Interruption::kByAdmin) {
    return Permanent(v1::FAILURE_CODE_CANCELLED, "An admin cancelled the call.",
                     "Find out why before you send it again.");
  }
  if (interruption_ == Interruption::kServerChanged) {
    return Transient(v1::FAILURE_CODE_SHUTTING_DOWN,
                     "The database is now of another major version than at login.",
                     "Connect again.");
  }
  if (interruption_ == Interruption::kShutdown) return ShuttingDown();
  return Permanent(v1::FAILURE_CODE_CANCELLED, "The caller cancelled the call or went away.",
                   "Send it again if it is still wanted.");
}

Failure ShuttingDown() {
  return Transient(v1::FAILURE_CODE_SHUTTING_DOWN, "This replica is shutting down.",
                   "Try again; another replica, or this one after its restart, will answer.",
                   100ms);
}

std::optional<Failure> Reserve(Reservation& memory, std::size_t bytes, v1::FailureCode hopeless) {
  if (memory.Resize(bytes)) return std::nullopt;
  if (bytes > memory.most()) {
    return Permanent(hopeless, "The call needs more memory than the service lets one call have.",
                     "Send or ask for fewer values at a time, or raise PGKEEL_MEMORY_BUDGET.");
  }
  return Transient(v1::FAILURE_CODE_POOL_EXHAUSTED,
                   "Other calls hold so much of the memory budget that this one does not fit.",
                   "Try again shortly. If it persists, make the call smaller or raise "
                   "PGKEEL_MEMORY_BUDGET.",
                   100ms);
}

}  // namespace pgkeel
