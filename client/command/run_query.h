// The subcommand that runs one statement.
#ifndef PGKEEL_CLIENT_COMMAND_RUN_QUERY_H_
#define PGKEEL_CLIENT_COMMAND_RUN_QUERY_H_

#include "client/command/arguments/arguments.h"
#include "client/command/exit_code.h"
#include "client/command/io/output.h"
#include "client/command/io/source.h"
#include "pgkeel/client.h"

namespace pgkeel::command {

ExitCode RunQuery(const Client& client, const Arguments& arguments, const Source& source,
                  Output& out, Output& err);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_RUN_QUERY_H_
