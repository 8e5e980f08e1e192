// Asks the question of survey.h on an Exchange.
#ifndef PGKEEL_SERVER_SESSION_SURVEYOR_H_
#define PGKEEL_SERVER_SESSION_SURVEYOR_H_

#include "server/exchange/exchange.h"
#include "server/session/session_state.h"

namespace pgkeel {

// Any suspect statement may set a custom setting that it, or one of its parameters, names. This
// tells the state of those names.
Task<> FindSettingNames(Exchange& exchange, Statements statements, SessionState& state);

// Queues the state's question, outside any transaction block. It must end its flight.
void SendSurvey(Exchange& exchange, SessionState& state);

// After that flight. False if the question failed or was skipped.
bool LearnFromSurvey(Exchange& exchange, SessionState& state);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SESSION_SURVEYOR_H_
