#include "client/command/format/csv_cell.h"

#include <algorithm>
#include <array>

#include "client/command/format/cell_text.h"
#include "client/command/format/result_writer.h"

namespace pgkeel::command {

bool LooksLikeFormula(std::string_view text) {
  // Spreadsheets in East Asian locales also take the full-width forms.
  constexpr std::array<std::string_view, 8> kStarts = {"=",      "+",      "-",      "@",
                                                       "\uff1d", "\uff0b", "\uff0d", "\uff20"};
  if (text.starts_with('\t') || text.starts_with('\r')) return true;
  text.remove_prefix(std::min(text.find_first_not_of(" \t\r\n"), text.size()));
  return std::ranges::any_of(kStarts, [&](auto start) { return text.starts_with(start); }) &&
         !IsPlainNumber(text);
}

std::string FormulaWarning(std::uint64_t cells) {
  if (cells == 0) return "";
  return "pgkeel: warning: changed " + Counted(cells, "cell") +
         " with a leading ', so that a spreadsheet runs no formula; give --raw for data that will "
         "be loaded again\n";
}

bool NeedsQuotes(std::string_view text) {
  // An unquoted empty field is NULL, and a lone \. ends the data for COPY. Some spreadsheets
  // split at semicolons and tabs, and some readers trim spaces.
  return text.empty() || text == "\\." || text.front() == ' ' || text.back() == ' ' ||
         std::ranges::any_of(text, [](char c) {
           return c == ',' || c == '"' || c == '\r' || c == '\n' || c == ';' || c == '\t';
         });
}

}  // namespace pgkeel::command
