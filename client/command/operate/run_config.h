// The subcommands that show and reload the settings of every replica.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_RUN_CONFIG_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_RUN_CONFIG_H_

#include "client/command/arguments/arguments.h"
#include "client/command/exit_code.h"
#include "client/command/io/output.h"
#include "pgkeel/client.h"

namespace pgkeel::command {

ExitCode RunConfig(const Client& client, const Arguments& arguments, Output& out, Output& err);
ExitCode RunReload(const Client& client, const Arguments& arguments, Output& out, Output& err);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_RUN_CONFIG_H_
