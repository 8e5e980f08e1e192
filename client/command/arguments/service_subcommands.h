// The options of the subcommands that look at or operate the service.
#ifndef PGKEEL_CLIENT_COMMAND_ARGUMENTS_SERVICE_SUBCOMMANDS_H_
#define PGKEEL_CLIENT_COMMAND_ARGUMENTS_SERVICE_SUBCOMMANDS_H_

#include "client/command/arguments/command_line.h"

namespace pgkeel::command {

void AddServiceSubcommands(CommandLine& line);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_ARGUMENTS_SERVICE_SUBCOMMANDS_H_
