// SQL of pgkeel's own that both fronts send, each in its own way.
#ifndef PGKEEL_SERVER_POSTGRES_OWN_QUERY_H_
#define PGKEEL_SERVER_POSTGRES_OWN_QUERY_H_

#include <array>
#include <optional>
#include <string>
#include <vector>

namespace pgkeel {

struct OwnQuery {
  std::string sql;
  std::vector<std::optional<std::string>> parameters;  // as text
};

// Of one query, with NULL as "".
using TextRows = std::vector<std::vector<std::string>>;

// The commands among what DISCARD ALL does, less those for prepared statements and plans. The role
// goes first, since RESET ALL leaves it alone and it may lack the right to the rest.
inline constexpr std::array kResetCommands = {
    "SET SESSION AUTHORIZATION DEFAULT",
    "RESET ALL",
    "CLOSE ALL",
    "UNLISTEN *",
    "DISCARD TEMP",
    "DISCARD SEQUENCES",
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_OWN_QUERY_H_
