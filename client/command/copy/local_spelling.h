// Numbers and dates as a spreadsheet spells them, which depends on where it was saved.
#ifndef PGKEEL_CLIENT_COMMAND_COPY_LOCAL_SPELLING_H_
#define PGKEEL_CLIENT_COMMAND_COPY_LOCAL_SPELLING_H_

#include <optional>
#include <string>
#include <string_view>

namespace pgkeel::command {

// "1.234,5" with the mark ',' is "1234.5". Text with neither a point nor a comma stays as it is.
// Nothing if the other of the two does anything but group thousands.
std::optional<std::string> WithDecimalPoint(std::string_view number, char decimal_mark);

// "1.234", which is over a thousand where the decimal mark is a comma.
bool MayBeGrouped(std::string_view number);

// "01/02/2024" or "1.2.24 10:00", whose meaning depends on the order of day, month and year.
bool IsLocalDate(std::string_view text);

// "010224", which PostgreSQL reads with the year first whatever DateStyle says.
bool IsSixDigitDate(std::string_view text);

// A comma between digits, as in "1,5 hours".
bool HasDecimalComma(std::string_view text);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_COPY_LOCAL_SPELLING_H_
