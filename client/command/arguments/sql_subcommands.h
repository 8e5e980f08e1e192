// The options of the subcommands that use the database.
#ifndef PGKEEL_CLIENT_COMMAND_ARGUMENTS_SQL_SUBCOMMANDS_H_
#define PGKEEL_CLIENT_COMMAND_ARGUMENTS_SQL_SUBCOMMANDS_H_

#include "client/command/arguments/command_line.h"

namespace pgkeel::command {

// query, script, copy and listen.
void AddSqlSubcommands(CommandLine& line);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_ARGUMENTS_SQL_SUBCOMMANDS_H_
