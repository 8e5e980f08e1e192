// The question that asks PostgreSQL what state a session has, and the reading of its answer.
#ifndef PGKEEL_SERVER_SESSION_SURVEY_H_
#define PGKEEL_SERVER_SESSION_SURVEY_H_

#include <optional>
#include <vector>

#include "server/exchange/exchange_context.h"
#include "server/postgres/connect/session_facts.h"
#include "server/postgres/own_query.h"
#include "server/runtime/loop.h"
#include "server/session/session_state.h"

namespace pgkeel {

// Tells the state of the custom settings that these texts name, so that the question covers them.
Task<> FollowSettingNames(Loop& loop, const std::vector<std::string_view>& texts,
                          SessionState& state);

// The state's question. Its queries go outside any transaction block, and must end their flight.
std::vector<OwnQuery> SurveyOf(SessionState& state, const SessionFacts& facts,
                               const ExchangeContext& context);

// From the rows of each of those that finished. Nothing unless all did.
std::optional<Findings> ReadFindings(const std::vector<TextRows>& answers,
                                     const SessionFacts& facts, ExchangeContext& context);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SESSION_SURVEY_H_
