#include "server/session/survey.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <functional>
#include <string>
#include <utility>

#include "server/runtime/aside.h"
#include "server/sql/setting_names.h"
#include "server/values/array_text.h"

namespace pgkeel {
namespace {

// The session's own limit, encoding and search path could spoil the question, so they are read
// here and then put aside until the flight ends.
constexpr const char* kBeforeSurvey =
    "SELECT pg_catalog.current_setting('statement_timeout'), "
    "pg_catalog.set_config('statement_timeout', NULL, true), "
    "pg_catalog.current_setting('search_path'), "
    "pg_catalog.set_config('search_path', NULL, true), "
    "pg_catalog.current_setting('client_encoding'), "
    "pg_catalog.set_config('client_encoding', NULL, true), "
    "pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true), "
    "pg_catalog.set_config('statement_timeout', $1, true)";
// It gives each of these, and then the value that a RESET leads to.
constexpr std::array<std::string_view, 3> kSettingsReadFirst = {"statement_timeout", "search_path",
                                                                "client_encoding"};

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

// Only a client of the PostgreSQL port can have these.
constexpr const char* kPortSurvey = R"(
UNION ALL SELECT 'pin', 'listening', '' WHERE EXISTS (SELECT FROM pg_listening_channels())
UNION ALL SELECT 'statement', name, '' FROM pg_prepared_statement() WHERE NOT from_sql)";

constexpr const char* kAddedFunctionsCode =
    "SELECT xmin AS version, coalesce(pg_get_function_sqlbody(oid), prosrc) AS code "
    "FROM pg_proc WHERE oid >= 16384";
constexpr const char* kNoFunctionsCode = "SELECT '0'::xid AS version, '' AS code WHERE false";

constexpr auto kFoundPins = std::to_array<std::pair<std::string_view, Pin>>({
    {"lock", Pin::kLock},
    {"temporary", Pin::kTemporary},
    {"cursor", Pin::kCursor},
    {"prepared", Pin::kPrepared},
    {"listening", Pin::kListening},
    {"lasting", Pin::kLasting},
});

// These end with a transaction, or are read before the question.
bool IsSurveyedApart(std::string_view name) {
  return (name.starts_with("transaction_") && name != "transaction_timeout") ||
         std::ranges::count(kSettingsReadFirst, name) > 0;
}

}  // namespace

Task<> FollowSettingNames(Loop& loop, const std::vector<std::string_view>& texts,
                          SessionState& state) {
  constexpr std::size_t kMostSearchedOnTheLoop = std::size_t{128} << 10;
  if (state.pinning() == Pinning::kImpossible || state.pinning() == Pinning::kAlways) co_return;
  std::size_t bytes = 0;
  for (const std::string_view text : texts) bytes += text.size();
  const std::function<void()> find = [&] {
    for (const std::string_view text : texts)
      FindCustomSettingNames(text, SessionState::kMaxCustomNames, state.custom_names());
  };
  if (bytes > kMostSearchedOnTheLoop) {
    co_await RunAside(loop, find);
  } else {
    find();
  }
}

std::vector<OwnQuery> SurveyOf(SessionState& state, const SessionFacts& facts,
                               const ExchangeContext& context) {
  const OwnQuery before{kBeforeSurvey, {std::to_string(context.config.time.max_timeout / 1ms)}};
  if (state.question() == SessionState::Question::kNamed)
    return {before, {kNamedSurvey, {EncodeTextArray(state.named())}}};
  std::set<std::string> names = state.custom_names();
  names.insert(context.settings_in_functions.begin(), context.settings_in_functions.end());
  std::string sql =
      fmt::format(kFullSurvey, facts.reads_functions ? kAddedFunctionsCode : kNoFunctionsCode,
                  facts.has_lasting_state);
  if (facts.relayed) sql += kPortSurvey;
  return {before,
          {kLeaveRole, {facts.login}},
          {std::move(sql), {EncodeTextArray(names), context.functions_stamp}}};
}

std::optional<Findings> ReadFindings(const std::vector<TextRows>& answers,
                                     const SessionFacts& facts, ExchangeContext& context) {
  // Only the full question has an answer of four columns in the middle.
  const bool is_full = answers.size() > 1 && !answers[1].empty() && answers[1][0].size() == 4;
  if (answers.size() != (is_full ? 3 : 2)) return std::nullopt;
  Findings findings;
  const auto learn = [&](const std::string& name, const std::string& value, bool is_default) {
    (is_default ? findings.defaults : findings.settings)[name] = value;
  };
  const auto learn_role = [&](const std::string& name, const std::string& value) {
    learn(name, value, value == (name == "role" ? facts.role : facts.login));
  };
  const std::vector<std::string>& first = answers[0].at(0);
  for (std::size_t i = 0; i < kSettingsReadFirst.size(); ++i)
    learn(std::string(kSettingsReadFirst.at(i)), first.at(2 * i),
          first.at(2 * i) == first.at(2 * i + 1));
  if (is_full) {
    learn_role("role", answers[1][0][0]);
    learn_role("session_authorization", answers[1][0][1]);
  }

  bool searched = false;
  std::set<std::string> sourced;
  std::set<std::string> statements;
  for (const std::vector<std::string>& row : answers.back()) {
    const std::string& kind = row.at(0);
    const std::string& name = row.at(1);
    const std::string& value = row.at(2);
    if (kind == "stamp") {
      searched = name != value;
      if (searched) context.functions_stamp = name;
    } else if (kind == "sourced" || kind == "statement") {
      (kind == "sourced" ? sourced : statements).insert(name);
    } else if (kind == "pin") {
      findings.pins.push_back(
          std::ranges::find(kFoundPins, name, &std::pair<std::string_view, Pin>::first)->second);
    } else if (name == "role" || name == "session_authorization") {
      learn_role(name, value);
    } else if (!IsSurveyedApart(name)) {
      learn(name, value, kind == "default");
    }
  }
  if (searched) context.settings_in_functions = std::move(sourced);
  if (is_full && facts.relayed) findings.statements = std::move(statements);
  return findings;
}

}  // namespace pgkeel
