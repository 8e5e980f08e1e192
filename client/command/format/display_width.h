// Measures printable text in terminal cells.
#ifndef PGKEEL_CLIENT_COMMAND_FORMAT_DISPLAY_WIDTH_H_
#define PGKEEL_CLIENT_COMMAND_FORMAT_DISPLAY_WIDTH_H_

#include <cstddef>
#include <string_view>

namespace pgkeel::command {

// East Asian characters and emoji take two cells, and combining marks none.
std::size_t DisplayWidth(std::string_view text);

// The longest start of `text` that fits in `width` cells.
std::string_view FitWidth(std::string_view text, std::size_t width);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_FORMAT_DISPLAY_WIDTH_H_
