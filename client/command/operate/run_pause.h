// The subcommands that pause and resume every replica.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_RUN_PAUSE_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_RUN_PAUSE_H_

#include <chrono>

#include "client/command/arguments/arguments.h"
#include "client/command/exit_code.h"
#include "client/command/io/output.h"
#include "pgkeel/client.h"

namespace pgkeel::command {

// Enough time for an interrupted pause to resume the replicas, and to say who was in its way.
inline constexpr std::chrono::seconds kPauseGrace(12);

// All of the replicas or none: if one cannot be paused, the others are put back as they were.
ExitCode RunPause(const Client& client, const Arguments& arguments, Output& out, Output& err);
ExitCode RunResume(const Client& client, const Arguments& arguments, Output& out, Output& err);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_RUN_PAUSE_H_
