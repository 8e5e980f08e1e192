#include "server/pool/call.h"

#include <algorithm>

namespace pgkeel {

Task<> Call::Sleep(TimePoint until) {
  while (Clock::now() < until && !interruption_) co_await wakeup_.WaitUntil(until);
}

void Call::Interrupt(Interruption why, TimePoint answer_by) {
  if (!interruption_) interruption_ = why;
  answer_by_ = std::min(answer_by_, answer_by);
  wakeup_.Notify();
}

Failure Call::InterruptionFailure() const {
  if (interruption_ == Interruption::kShutdown) return ShuttingDown();
  return Permanent(v1::FAILURE_CODE_CANCELLED, "The caller cancelled the call or went away.",
                   "Send it again if it is still wanted.");
}

Failure ShuttingDown() {
  return Transient(v1::FAILURE_CODE_SHUTTING_DOWN, "This replica is shutting down.",
                   "Try again; another replica, or this one after its restart, will answer.",
                   100ms);
}

}  // namespace pgkeel
