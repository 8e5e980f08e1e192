// What makes a cell of CSV safe to open in a spreadsheet.
#ifndef PGKEEL_CLIENT_COMMAND_CSV_CELL_H_
#define PGKEEL_CLIENT_COMMAND_CSV_CELL_H_

#include <string_view>

namespace pgkeel::command {

// A spreadsheet would run it, unless it gets a leading '.
bool LooksLikeFormula(std::string_view text);

// Some reader would split, trim or drop it, unless it is quoted.
bool NeedsQuotes(std::string_view text);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_CSV_CELL_H_
