// The question that asks PostgreSQL what state a session has, and the reading of its answer.
#ifndef PGKEEL_SERVER_SESSION_SURVEY_H_
#define PGKEEL_SERVER_SESSION_SURVEY_H_

#include <optional>

#include "server/exchange/exchange.h"
#include "server/session/session_state.h"

namespace pgkeel {

// Queues the state's question, outside any transaction block. It must end its flight.
void SendSurvey(Exchange& exchange, SessionState& state);

// After that flight: nothing if the question failed or was skipped.
std::optional<Findings> ReadSurvey(Exchange& exchange);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SESSION_SURVEY_H_
