// The subcommand that loads a file into a table.
#ifndef PGKEEL_CLIENT_COMMAND_COPY_RUN_COPY_IN_H_
#define PGKEEL_CLIENT_COMMAND_COPY_RUN_COPY_IN_H_

#include "client/command/arguments/arguments.h"
#include "client/command/exit_code.h"
#include "client/command/io/output.h"
#include "pgkeel/client.h"

namespace pgkeel::command {

ExitCode RunCopyIn(const Client& client, const Arguments& arguments, Output& err);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_COPY_RUN_COPY_IN_H_
