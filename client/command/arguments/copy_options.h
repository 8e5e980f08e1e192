// The options of copy in and copy out.
#ifndef PGKEEL_CLIENT_COMMAND_ARGUMENTS_COPY_OPTIONS_H_
#define PGKEEL_CLIENT_COMMAND_ARGUMENTS_COPY_OPTIONS_H_

#include "client/command/arguments/arguments.h"
#include "client/command/arguments/option_table.h"

namespace pgkeel::command {

// Those of both directions, and then those of each.
void AddCopyOptions(OptionTable& options, CLI::App& app, CopyArguments& copy);
void AddCopyInOptions(OptionTable& options, CLI::App& app, CopyArguments& copy);
void AddCopyOutOptions(OptionTable& options, CLI::App& app, CopyArguments& copy);

// Fills in what follows from the options, and throws BadValue if they do not go together.
void CompleteCopy(Arguments& arguments);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_ARGUMENTS_COPY_OPTIONS_H_
