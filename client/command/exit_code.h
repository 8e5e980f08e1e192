// The command's exit codes. Scripts depend on them: never renumber one.
#ifndef PGKEEL_CLIENT_COMMAND_EXIT_CODE_H_
#define PGKEEL_CLIENT_COMMAND_EXIT_CODE_H_

#include <cstdint>

namespace pgkeel::command {

enum class ExitCode : std::uint8_t {
  kSuccess = 0,
  kRejected = 1,
  kBadInput = 2,
  kUnavailable = 3,
  kTimeout = 4,
  kOutcomeUnknown = 5,
  kCommittedWithoutResult = 6,
  kOtherFailure = 7,
  kOutputFailed = 8,
  kStillBuffered = 9,
  kNotFound = 10,
  kPartlyDone = 11,
  kPipeClosed = 141,  // what a shell reports for a death by SIGPIPE
};

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_EXIT_CODE_H_
