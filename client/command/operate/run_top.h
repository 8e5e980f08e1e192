// The subcommand that shows where the time goes, over every replica.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_RUN_TOP_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_RUN_TOP_H_

#include "client/command/arguments/arguments.h"
#include "client/command/exit_code.h"
#include "client/command/io/output.h"
#include "pgkeel/client.h"

namespace pgkeel::command {

ExitCode RunTop(const Client& client, const Arguments& arguments, Output& out, Output& err);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_RUN_TOP_H_
