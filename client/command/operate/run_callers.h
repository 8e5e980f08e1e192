// The subcommand that shows the callers of every replica.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_RUN_CALLERS_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_RUN_CALLERS_H_

#include "client/command/arguments/arguments.h"
#include "client/command/exit_code.h"
#include "client/command/io/output.h"
#include "pgkeel/client.h"

namespace pgkeel::command {

ExitCode RunCallers(const Client& client, const Arguments& arguments, Output& out, Output& err);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_RUN_CALLERS_H_
