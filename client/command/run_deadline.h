// Shares --timeout among the calls of one run.
#ifndef PGKEEL_CLIENT_COMMAND_RUN_DEADLINE_H_
#define PGKEEL_CLIENT_COMMAND_RUN_DEADLINE_H_

#include <chrono>
#include <optional>

#include "pgkeel/expected.h"
#include "pgkeel/options.h"

namespace pgkeel::command {

// The time runs from construction.
class RunDeadline {
 public:
  explicit RunDeadline(const CallOptions& options) : timeout_(options.timeout) {}

  // What is left of the timeout, if there is one, or the failure of a run that has used it up.
  Expected<std::optional<std::chrono::nanoseconds>> Left() const;

 private:
  std::optional<std::chrono::nanoseconds> timeout_;
  std::chrono::steady_clock::time_point started_ = std::chrono::steady_clock::now();
};

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_RUN_DEADLINE_H_
