// Has prepared statements follow their client from connection to connection.
//
// A statement keeps its own name on every connection. Before a message that uses a name goes to
// PostgreSQL, the connection is given what the client has under that name, or nothing if it has
// nothing. The message then passes unchanged, and PostgreSQL's answer is a direct connection's.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_STATEMENT_KEEPER_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_STATEMENT_KEEPER_H_

#include <cstdint>
#include <string>

#include "server/front/postgres/pump.h"

namespace pgkeel {

// What a message does with a statement.
enum class Use : std::uint8_t {
  kName,  // it only meets the name, so any statement will do under it
  kDescribe,
  kRun,
};

// What the client has under that name, as of the message that is about to be sent. That may take
// waiting for answers, and so may end in trouble or in the client's messages being skipped.
Task<StatementPtr> StatementNamed(Pump& pump, const std::string& name);

// These return the error that the message is to get instead of being sent, if any.
//
// `statement` is what StatementNamed gave.
Task<std::string> Provide(Pump& pump, const std::string& name, const StatementPtr& statement,
                          Use use);
// For SQL that may use prepared statements, by name or out of sight.
Task<std::string> ProvideForSql(Pump& pump, const ClientSql& sql);

// What decides how PostgreSQL reads this text; see PreparedStatement.
std::string DialectOf(const PortClient& client, std::string_view text);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_STATEMENT_KEEPER_H_
