// What makes a cell of CSV safe to open in a spreadsheet.
#ifndef PGKEEL_CLIENT_COMMAND_FORMAT_CSV_CELL_H_
#define PGKEEL_CLIENT_COMMAND_FORMAT_CSV_CELL_H_

#include <cstdint>
#include <string>
#include <string_view>

namespace pgkeel::command {

// A spreadsheet would run it, unless it gets a leading '.
bool LooksLikeFormula(std::string_view text);

// The line that says how many cells got one. Empty if none did.
std::string FormulaWarning(std::uint64_t cells);

// Some reader would split, trim or drop it, unless it is quoted.
bool NeedsQuotes(std::string_view text);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_FORMAT_CSV_CELL_H_
