// Reads the names that people type, and writes names and text so that SQL takes them as such.
#ifndef PGKEEL_CLIENT_COMMAND_SQL_NAMES_H_
#define PGKEEL_CLIENT_COMMAND_SQL_NAMES_H_

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace pgkeel::command {

// Names between separators, by SQL's rules: in lower case unless they are in double quotes.
// Keywords are names like any other. Nothing if the text is anything else.
std::optional<std::vector<std::string>> ParseNames(std::string_view text, char separator);

// Each in double quotes.
std::string QuoteNames(const std::vector<std::string>& names, char separator);

// A string constant, whatever standard_conforming_strings is.
std::string QuoteText(std::string_view text);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_SQL_NAMES_H_
