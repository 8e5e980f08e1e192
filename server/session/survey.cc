#include "server/session/survey.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <string>
#include <utility>

#include "server/values/array_text.h"

namespace pgkeel {
namespace {

// The session's own limit, encoding and search path could spoil the question, so they are read
// here and then put aside until the flight ends.
constexpr const char* kBeforeSurvey =
    "SELECT pg_catalog.current_setting('statement_timeout'), "
    "pg_catalog.current_setting('search_path'), "
    "pg_catalog.set_config('search_path', NULL, true), "
    "pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true), "
    "pg_catalog.set_config('statement_timeout', $1, true), "
    "pg_catalog.set_config('client_encoding', 'UTF8', true)";

// The session's role may lack the right to parts of the full question, so that is asked as the
// login.
constexpr const char* kLeaveRole =
    "SELECT current_setting('role'), current_setting('session_authorization'), "
    "CASE WHEN session_user <> $1 THEN set_config('session_authorization', NULL, true) END, "
    "set_config('role', NULL, true)";

// Each row of the two questions is a kind, a name and a value. $1 has the names.
constexpr const char* kNamedSurvey =
    "SELECT 'setting', name, current_setting(name) FROM unnest($1::text[]) name";

// $2 is the stamp of the functions whose sources have been searched already. PostgreSQL does not
// list custom settings, so each is compared with what a RESET gives.
constexpr const char* kFullSurvey = R"(
WITH listed AS MATERIALIZED (SELECT lower(name) AS name, source FROM pg_show_all_settings()),
functions AS NOT MATERIALIZED ({}),
stamp AS MATERIALIZED (
  SELECT concat(count(*), '/', sum(version::text::int8)) AS value FROM functions),
sourced AS MATERIALIZED (
  SELECT DISTINCT lower(replace(found[1], '"', '')) AS name
  FROM functions, regexp_matches(code,
    $re$(?:'|\mset\s+(?:session\s+)?)("?[[:alpha:]_]\w*(?:"?\."?\w+)+)$re$, 'gi') found
  WHERE (SELECT value FROM stamp) <> $2),
custom AS MATERIALIZED (
  SELECT name, current_setting(name, true) AS value
  FROM (SELECT unnest($1::text[]) UNION SELECT name FROM sourced) names (name)
  WHERE name NOT IN (SELECT name FROM listed))
SELECT 'stamp', value, $2 FROM stamp
UNION ALL SELECT 'sourced', name, '' FROM sourced
UNION ALL SELECT 'setting', name, current_setting(name) FROM listed WHERE source = 'session'
UNION ALL SELECT CASE set_config(name, NULL, true) WHEN value THEN 'default' ELSE 'setting' END,
  name, value FROM custom WHERE value IS NOT NULL
UNION ALL SELECT 'pin', name, '' FROM (VALUES
  ('lock', EXISTS (SELECT FROM pg_lock_status() WHERE locktype = 'advisory' AND pid = pg_backend_pid())),
  ('temporary', pg_my_temp_schema() <> 0 AND EXISTS (SELECT FROM pg_depend
    WHERE refclassid = 'pg_namespace'::regclass AND refobjid = pg_my_temp_schema())),
  ('cursor', EXISTS (SELECT FROM pg_cursor() WHERE is_holdable)),
  ('prepared', EXISTS (SELECT FROM pg_prepared_statement() WHERE from_sql)),
  ('lasting', {})) pins (name, found) WHERE found)";

constexpr const char* kAddedFunctionsCode =
    "SELECT xmin AS version, coalesce(pg_get_function_sqlbody(oid), prosrc) AS code "
    "FROM pg_proc WHERE oid >= 16384";
constexpr const char* kNoFunctionsCode = "SELECT '0'::xid AS version, '' AS code WHERE false";

constexpr auto kFoundPins = std::to_array<std::pair<std::string_view, Pin>>({
    {"lock", Pin::kLock},
    {"temporary", Pin::kTemporary},
    {"cursor", Pin::kCursor},
    {"prepared", Pin::kPrepared},
    {"lasting", Pin::kLasting},
});

// These end with a transaction, or are pgkeel's, or are read before the question.
bool IsSurveyedApart(std::string_view name) {
  return (name.starts_with("transaction_") && name != "transaction_timeout") ||
         name == "client_encoding" || name == "statement_timeout" || name == "search_path";
}

}  // namespace

void SendSurvey(Exchange& exchange, SessionState& state) {
  const Command command{.purpose = Purpose::kSurvey};
  const ExchangeContext& context = exchange.context();
  const std::string limit = std::to_string(context.config.time.max_timeout / 1ms);
  exchange.replies().surveyed.clear();
  exchange.Send(command, kBeforeSurvey, Parameters().AddText(limit.c_str()));
  if (state.question() == SessionState::Question::kNamed) {
    const std::string names = EncodeTextArray(state.named());
    exchange.Send(command, kNamedSurvey, Parameters().AddText(names.c_str()));
    return;
  }
  const SessionFacts& facts = exchange.connection().facts();
  std::set<std::string> all = state.custom_names();
  all.insert(context.settings_in_functions.begin(), context.settings_in_functions.end());
  const std::string names = EncodeTextArray(all);
  const std::string sql =
      fmt::format(kFullSurvey, facts.reads_functions ? kAddedFunctionsCode : kNoFunctionsCode,
                  facts.has_lasting_state);
  exchange.Send(command, kLeaveRole, Parameters().AddText(facts.login.c_str()));
  exchange.Send(command, sql.c_str(),
                Parameters().AddText(names.c_str()).AddText(context.functions_stamp.c_str()));
}

std::optional<Findings> ReadSurvey(Exchange& exchange) {
  std::vector<Reply> replies = std::exchange(exchange.replies().surveyed, {});
  // Only the full question has a reply of four columns in the middle.
  const bool is_full = replies.size() > 1 && replies[1].columns() == 4;
  if (replies.size() != (is_full ? 3 : 2)) return std::nullopt;
  const auto cell = [](const Reply& reply, int column) {
    return std::string(reply.Cell(column).value_or(""));
  };
  Findings findings;
  exchange.frame().SawLimit(cell(replies[0], 0));
  if (const Duration own = exchange.frame().sessions_limit(); own > 0s)
    findings.settings["statement_timeout"] = std::to_string(own / 1ms) + "ms";
  const std::string search_path = cell(replies[0], 1);
  (search_path == cell(replies[0], 2) ? findings.defaults : findings.settings)["search_path"] =
      search_path;

  ExchangeContext& context = exchange.context();
  const SessionFacts& facts = exchange.connection().facts();
  bool searched = false;
  std::set<std::string> sourced;
  const auto learn_role = [&](const std::string& name, const std::string& value) {
    const bool is_default = value == (name == "role" ? facts.role : facts.login);
    (is_default ? findings.defaults : findings.settings)[name] = value;
  };
  if (is_full) {
    learn_role("role", cell(replies[1], 0));
    learn_role("session_authorization", cell(replies[1], 1));
  }
  Reply& rows = replies.back();
  for (bool more = rows.rows_affected() > 0; more; more = rows.NextRow()) {
    const std::string kind = cell(rows, 0);
    const std::string name = cell(rows, 1);
    const std::string value = cell(rows, 2);
    if (kind == "stamp") {
      searched = name != value;
      if (searched) context.functions_stamp = name;
    } else if (kind == "sourced") {
      sourced.insert(name);
    } else if (kind == "pin") {
      findings.pins.push_back(
          std::ranges::find(kFoundPins, name, &std::pair<std::string_view, Pin>::first)->second);
    } else if (name == "role" || name == "session_authorization") {
      learn_role(name, value);
    } else if (!IsSurveyedApart(name)) {
      (kind == "default" ? findings.defaults : findings.settings)[name] = value;
    }
  }
  if (searched) context.settings_in_functions = std::move(sourced);
  return findings;
}

}  // namespace pgkeel
