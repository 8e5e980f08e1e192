// The subcommands that list calls and stop one, on every replica.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_RUN_CALLS_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_RUN_CALLS_H_

#include "client/command/arguments/arguments.h"
#include "client/command/exit_code.h"
#include "client/command/io/output.h"
#include "pgkeel/client.h"

namespace pgkeel::command {

ExitCode RunCalls(const Client& client, const Arguments& arguments, Output& out, Output& err);
ExitCode RunCancel(const Client& client, const Arguments& arguments, Output& out, Output& err);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_RUN_CALLS_H_
