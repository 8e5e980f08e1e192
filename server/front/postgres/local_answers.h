// The messages that are answered without a connection. Client pools ping with empty queries, and
// would drop good connections if those had to wait, as in a pause.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_LOCAL_ANSWERS_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_LOCAL_ANSWERS_H_

#include <string>

#include "server/front/postgres/pump.h"

namespace pgkeel {

// Takes the rest of a flight from `input`, which follows a Bind. False unless that does nothing but
// describe and execute the portal, and sync.
bool SkipPlainEnd(std::string_view& input, std::string_view portal);

// For a client without a lease. Each is false if PostgreSQL must answer after all. `message.sql` is
// what the message runs, makes or describes, and is null if the client has nothing of that name.
bool AnswerQuery(PortClient& client, const ClientMessage& message);
bool AnswerParse(PortClient& client, const std::string& name, const StatementPtr& statement);
bool AnswerBind(PortClient& client, const ClientMessage& message, std::string_view portal);
bool AnswerDescribe(PortClient& client, const ClientMessage& message, bool of_statement);
bool AnswerExecute(PortClient& client, const ClientMessage& message);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_LOCAL_ANSWERS_H_
