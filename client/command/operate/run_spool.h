// The subcommands that follow keyed and buffered writes.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_RUN_SPOOL_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_RUN_SPOOL_H_

#include "client/command/arguments/arguments.h"
#include "client/command/exit_code.h"
#include "client/command/io/output.h"
#include "pgkeel/client.h"

namespace pgkeel::command {

ExitCode RunGetWrite(const Client& client, const Arguments& arguments, Output& out, Output& err);
ExitCode RunSpoolStatus(const Client& client, const Arguments& arguments, Output& out, Output& err);
ExitCode RunSpoolList(const Client& client, const Arguments& arguments, Output& out, Output& err);
ExitCode RunSpoolRetry(const Client& client, const Arguments& arguments, Output& out, Output& err);
ExitCode RunSpoolDrop(const Client& client, const Arguments& arguments, Output& out, Output& err);
ExitCode RunSpoolAdopt(const Client& client, const Arguments& arguments, Output& out, Output& err);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_RUN_SPOOL_H_
