// Guesses from its text whether a statement only reads.
#ifndef PGKEEL_CLIENT_COMMAND_LOOKS_LIKE_READ_H_
#define PGKEEL_CLIENT_COMMAND_LOOKS_LIKE_READ_H_

#include <string_view>

namespace pgkeel::command {

// The statement is a query with no clause that writes. A function that it calls still might.
bool LooksLikeRead(std::string_view sql);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_LOOKS_LIKE_READ_H_
