// The pgkeel command.
#ifndef PGKEEL_CLIENT_COMMAND_COMMAND_H_
#define PGKEEL_CLIENT_COMMAND_COMMAND_H_

#include <span>

namespace pgkeel::command {

// All of main(): it takes over the process's standard streams and signals.
int Run(std::span<const char* const> words);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_COMMAND_H_
