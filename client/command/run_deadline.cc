#include "client/command/run_deadline.h"

#include "text/duration.h"

namespace pgkeel::command {

Expected<std::optional<std::chrono::nanoseconds>> RunDeadline::Left() const {
  if (!timeout_.has_value()) return timeout_;
  const std::chrono::nanoseconds left = *timeout_ - (std::chrono::steady_clock::now() - started_);
  if (left > std::chrono::nanoseconds::zero()) return std::optional(left);
  v1::Failure failure;
  failure.set_code(v1::FAILURE_CODE_TIMEOUT);
  failure.set_outcome(v1::OUTCOME_NOT_EXECUTED);
  failure.set_message("The timeout of " + FormatDuration(*timeout_) + " ran out.");
  failure.set_suggestion("Allow more time.");
  return failure;
}

}  // namespace pgkeel::command
