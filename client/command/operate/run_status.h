// The subcommands that look at or operate the service.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_RUN_STATUS_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_RUN_STATUS_H_

#include <chrono>

#include "client/command/arguments/arguments.h"
#include "client/command/exit_code.h"
#include "client/command/io/output.h"
#include "pgkeel/client.h"

namespace pgkeel::command {

// Health and Stats answer in milliseconds, so a longer wait would only hide a frozen service.
CallOptions PromptOptions(const Arguments& arguments,
                          std::chrono::seconds by_default = std::chrono::seconds(3));

ExitCode RunHealth(const Client& client, const Arguments& arguments, Output& out, Output& err);
ExitCode RunStats(const Client& client, const Arguments& arguments, Output& out, Output& err);
ExitCode RunProbe(const Client& client, const Arguments& arguments, Output& out, Output& err);
ExitCode RunResetPool(const Client& client, const Arguments& arguments, Output& out, Output& err);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_RUN_STATUS_H_
