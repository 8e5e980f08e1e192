// SET, for where SELECT set_config() would take the transaction's snapshot too early.
#ifndef PGKEEL_SERVER_POSTGRES_SET_COMMAND_H_
#define PGKEEL_SERVER_POSTGRES_SET_COMMAND_H_

#include <chrono>
#include <optional>
#include <string>
#include <string_view>

struct pg_conn;

namespace pgkeel {

// The command that does what set_config(name, value, local) does. Nothing if SQL cannot spell
// the name, or if the value is a malformed list.
std::optional<std::string> SetCommand(pg_conn* connection, const std::string& name,
                                      const std::string& value, bool local);

// As SHOW writes it: 250ms, 3s, 2min. Zero for no limit.
std::chrono::nanoseconds ParseTimeLimit(std::string_view text);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_SET_COMMAND_H_
