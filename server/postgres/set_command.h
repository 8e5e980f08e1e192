// SET, for where SELECT set_config() would take the transaction's snapshot too early.
#ifndef PGKEEL_SERVER_POSTGRES_SET_COMMAND_H_
#define PGKEEL_SERVER_POSTGRES_SET_COMMAND_H_

#include <optional>
#include <string>

struct pg_conn;

namespace pgkeel {

// The command that does what set_config(name, value, local) does. Nothing if SQL cannot spell
// the name, or if the value is a malformed list.
std::optional<std::string> SetCommand(pg_conn* connection, const std::string& name,
                                      const std::string& value, bool local);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_SET_COMMAND_H_
