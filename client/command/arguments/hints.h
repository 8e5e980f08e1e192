// Works out what was meant by a word that the command line has no place for.
#ifndef PGKEEL_CLIENT_COMMAND_ARGUMENTS_HINTS_H_
#define PGKEEL_CLIENT_COMMAND_ARGUMENTS_HINTS_H_

#include <CLI/CLI.hpp>
#include <optional>
#include <span>
#include <string>

namespace pgkeel::command {

// Says that `word` was not expected and, if it can, what to write. `root` has parsed the line.
// An option's value is never quoted, nor is a URL: either may be a secret.
std::string Unexpected(const std::string& word, const CLI::App& root);

// For a line that was refused: the misspelt subcommand or option in it, if there is one. It is the
// real cause, since the words after it were then taken for something else.
std::optional<std::string> FindMisspelling(std::span<const char* const> words,
                                           const CLI::App& root);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_ARGUMENTS_HINTS_H_
