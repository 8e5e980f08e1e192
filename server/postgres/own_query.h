// SQL of pgkeel's own that both fronts send, each in its own way.
#ifndef PGKEEL_SERVER_POSTGRES_OWN_QUERY_H_
#define PGKEEL_SERVER_POSTGRES_OWN_QUERY_H_

#include <array>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace pgkeel {

struct OwnQuery {
  std::string sql;
  std::vector<std::optional<std::string>> parameters;  // as text
};

// Of one query, with NULL as "".
using TextRows = std::vector<std::vector<std::string>>;

// RESET ALL leaves the role alone. The reset's query does this, which is cheaper than a command.
inline constexpr const char* kLeaveRoleCall =
    "pg_catalog.set_config('session_authorization', NULL, false)";
// The checks for lasting state need the login's rights, so where they come first this does too.
inline constexpr const char* kLeaveRoleCommand = "SET SESSION AUTHORIZATION DEFAULT";

// The other commands among what DISCARD ALL does, less those for prepared statements and plans.
inline constexpr std::array kResetCommands = {
    "RESET ALL", "CLOSE ALL", "UNLISTEN *", "DISCARD TEMP", "DISCARD SEQUENCES",
};

// Nothing can ask whether a seed was set, so each reset sets one that no caller knows. It has
// the length of kSeedPlace.
std::string NewSeed();
inline constexpr std::string_view kSeedPlace = "+0.000000000000000";

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_OWN_QUERY_H_
