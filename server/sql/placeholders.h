// Where a statement's $1, $2, ... stand.
#ifndef PGKEEL_SERVER_SQL_PLACEHOLDERS_H_
#define PGKEEL_SERVER_SQL_PLACEHOLDERS_H_

#include <cstddef>
#include <string_view>
#include <vector>

namespace pgkeel {

struct Placeholder {
  // False if the statement does not use it, or only hands it back, as SELECT $1 does.
  bool computed_with = false;
  std::size_t list = 0;  // the same for neighbours in a list, such as IN ($1, $2, $3)
};

// One for each of the first `count` parameters.
std::vector<Placeholder> FindPlaceholders(std::string_view sql, std::size_t count);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_PLACEHOLDERS_H_
