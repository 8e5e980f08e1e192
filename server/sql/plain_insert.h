// Recognises an INSERT that lists its rows, with values that call none of the user's code.
#ifndef PGKEEL_SERVER_SQL_PLAIN_INSERT_H_
#define PGKEEL_SERVER_SQL_PLAIN_INSERT_H_

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace pgkeel {

struct PlainInsert {
  // As the statement spells it, with only ASCII letters, digits and the characters _ " . in it.
  std::string table;
  std::uint64_t rows = 0;
};

// Nothing for any other statement, or for a long one. The few functions and types that it allows
// are PostgreSQL's own as long as pg_catalog comes first in the search path.
std::optional<PlainInsert> ReadPlainInsert(std::string_view sql);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_PLAIN_INSERT_H_
