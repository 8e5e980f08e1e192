// The subcommand that prints notifications.
#ifndef PGKEEL_CLIENT_COMMAND_RUN_LISTEN_H_
#define PGKEEL_CLIENT_COMMAND_RUN_LISTEN_H_

#include "client/command/arguments/arguments.h"
#include "client/command/exit_code.h"
#include "client/command/io/output.h"
#include "pgkeel/client.h"

namespace pgkeel::command {

ExitCode RunListen(const Client& client, const Arguments& arguments, Output& out, Output& err);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_RUN_LISTEN_H_
