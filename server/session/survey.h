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

// Defines each custom setting in $1, with no value. A library that has been loaded since the
// session used the name may have reserved its prefix, and then it stays undefined.
inline constexpr const char* kDefineEach = R"(
  SELECT pg_catalog.count(pg_catalog.set_config(name, NULL, false))
  FROM pg_catalog.unnest($1::pg_catalog.text[]) given (name)
  WHERE pg_catalog.current_setting(name, true) IS NULL AND NOT EXISTS (
    SELECT FROM pg_catalog.pg_settings known WHERE pg_catalog.starts_with(
      known.name, pg_catalog.concat(pg_catalog.split_part(given.name, '.', 1), '.'))))";

// The state's question. Its queries go outside any transaction block, and must end their flight.
std::vector<OwnQuery> SurveyOf(SessionState& state, const SessionFacts& facts,
                               const ExchangeContext& context);

// From the rows of each of those that finished. Nothing unless all did.
std::optional<Findings> ReadFindings(const std::vector<TextRows>& answers,
                                     const SessionFacts& facts, ExchangeContext& context);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SESSION_SURVEY_H_
