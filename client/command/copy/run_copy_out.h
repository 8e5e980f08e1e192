// The subcommand that exports a table or a query's result.
#ifndef PGKEEL_CLIENT_COMMAND_COPY_RUN_COPY_OUT_H_
#define PGKEEL_CLIENT_COMMAND_COPY_RUN_COPY_OUT_H_

#include "client/command/arguments/arguments.h"
#include "client/command/exit_code.h"
#include "client/command/io/output.h"
#include "pgkeel/client.h"

namespace pgkeel::command {

ExitCode RunCopyOut(const Client& client, const Arguments& arguments, Output& out, Output& err);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_COPY_RUN_COPY_OUT_H_
