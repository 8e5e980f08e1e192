// The subcommands that look at or operate the service.
#ifndef PGKEEL_CLIENT_COMMAND_RUN_STATUS_H_
#define PGKEEL_CLIENT_COMMAND_RUN_STATUS_H_

#include "client/command/arguments.h"
#include "client/command/exit_code.h"
#include "client/command/output.h"
#include "pgkeel/client.h"

namespace pgkeel::command {

ExitCode RunHealth(const Client& client, const Arguments& arguments, Output& out, Output& err);
ExitCode RunStats(const Client& client, const Arguments& arguments, Output& out, Output& err);
ExitCode RunResetPool(const Client& client, const Arguments& arguments, Output& out, Output& err);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_RUN_STATUS_H_
