#include "server/front/postgres/settings_keeper.h"

#include <fmt/core.h>

#include <algorithm>
#include <iterator>
#include <limits>
#include <utility>
#include <vector>

#include "server/postgres/set_command.h"
#include "server/session/survey.h"
#include "server/values/array_text.h"

namespace pgkeel {
namespace {

using Queries = std::vector<OwnQuery>;

constexpr std::size_t kMaxSetAtOnce = 500;
// A connection that has gathered more than this for its clients starts afresh for the next.
constexpr std::size_t kMaxCachedStatements = 1000;

// Sets $1 to $2 if it has the value that a RESET gives, and otherwise leaves it as it is. After a
// rollback ($4), that value may also be one that the client had set, which the source tells.
constexpr const char* kSetIfReset = R"(
  SELECT pg_catalog.set_config($1, CASE
    WHEN $4 AND EXISTS (SELECT FROM pg_catalog.pg_settings
                        WHERE pg_catalog.lower(name) OPERATOR(pg_catalog.=) $1
                          AND source OPERATOR(pg_catalog.=) 'session') THEN was
    WHEN was OPERATOR(pg_catalog.=) pg_catalog.set_config($1, NULL, true) THEN $2
    ELSE was END, $3)
  FROM (SELECT pg_catalog.current_setting($1) AS was OFFSET 0) setting)";

// pgkeel holds settings in the encoding in which a connection starts.
void AddOwnEncoding(const Settings& settings, Queries& queries) {
  const auto is_wide = [](unsigned char c) { return c >= 0x80; };
  if (std::ranges::any_of(settings, [&](const auto& setting) {
        return std::ranges::any_of(setting.first + setting.second, is_wide);
      })) {
    queries.push_back({"SET LOCAL client_encoding TO DEFAULT"});
  }
}

void AddUndefined(const SessionState& state, Queries& queries) {
  if (const std::set<std::string> undefined = state.Undefined(); !undefined.empty())
    queries.push_back({kDefineEach, {EncodeTextArray(undefined)}});
}

// Each gives the values as PostgreSQL spells them. `names` gets the name of each, in order.
Queries QueriesToApply(const SessionState& state, std::vector<std::string>& names) {
  Settings settings = state.Unapplied();
  Queries queries;
  AddOwnEncoding(settings, queries);
  // The client's encoding goes last and alone, so that it converts none of the others.
  const auto encoding = std::ranges::stable_partition(
      settings, [](const auto& setting) { return setting.first != "client_encoding"; });
  const bool alone = !queries.empty();
  std::size_t count = 0;
  for (auto next = settings.begin(); next != settings.end(); ++next) {
    if ((alone && next == encoding.begin()) || count % kMaxSetAtOnce == 0) {
      queries.push_back({"SELECT "});
      count = 0;
    }
    OwnQuery& query = queries.back();
    query.sql += fmt::format("{}pg_catalog.set_config(${}, ${}, false)", count == 0 ? "" : ", ",
                             2 * count + 1, 2 * count + 2);
    query.parameters.emplace_back(next->first);
    query.parameters.emplace_back(next->second);
    names.push_back(next->first);
    ++count;
  }
  AddUndefined(state, queries);
  return queries;
}

void SendInBlock(Relay& relay, For purpose, const Queries& queries) {
  if (queries.empty()) return;
  relay.SendOwn(purpose, {"BEGIN"});
  for (const OwnQuery& query : queries) relay.SendOwn(purpose, query);
  relay.SendOwn(purpose, {"COMMIT"});
}

// Outside the client's open flight, they get a Sync of their own.
Task<Relay::Answers> AwaitAnswers(Pump& pump) {
  Relay& relay = *pump.relay();
  if (!relay.flight_open()) relay.SendSync(For::kAsked);
  co_await pump.Land();
  co_return std::exchange(relay.answers(), {});
}

// SHOW takes no snapshot, so a transaction can still choose its isolation level afterwards.
void AskForLimits(Relay& relay) {
  relay.SendOwn(For::kAsked, {"SHOW statement_timeout"});
  relay.SendOwn(For::kAsked, {"SHOW idle_in_transaction_session_timeout"});
}

// Takes their answers from the front, if they came.
void LearnLimits(std::vector<TextRows>& answers, PortClient& client) {
  if (answers.size() < 2) return;
  client.statement_limit = ParseTimeLimit(answers[0].at(0).at(0));
  client.silence_limit = ParseTimeLimit(answers[1].at(0).at(0));
  client.limits_in_doubt = false;
  answers.erase(answers.begin(), answers.begin() + 2);
}

// Inside a transaction they are set for it alone, and again once it has ended.
Queries QueriesToRestore(Relay& relay, PortClient& client, bool local) {
  Settings settings;
  std::ranges::copy_if(
      client.state.start(), std::back_inserter(settings),
      [&](const auto& setting) { return client.fresh_resets.contains(setting.first); });
  PutRoleLast(settings);
  Queries queries;
  if (!local) AddOwnEncoding(settings, queries);
  std::ranges::stable_partition(
      settings, [](const auto& setting) { return setting.first != "client_encoding"; });
  const PortClient::Undoing undone = client.undone;
  if (undone == PortClient::Undoing::kRollback || !local)
    client.undone = PortClient::Undoing::kNone;
  const char* rolled_back = undone == PortClient::Undoing::kRollback ? "t" : "f";
  for (const auto& [name, value] : settings) {
    // A query would take the transaction's snapshot.
    const std::optional<std::string> set =
        local && undone == PortClient::Undoing::kNone
            ? SetCommand(relay.connection().raw(), name, value, local)
            : std::nullopt;
    queries.push_back(set ? OwnQuery{*set}
                          : OwnQuery{kSetIfReset, {name, value, local ? "t" : "f", rolled_back}});
  }
  client.fresh_resets.clear();
  return queries;
}

// An error aborts the client's transaction, so the client gets it.
Task<> FollowUpInTransaction(Pump& pump) {
  Relay& relay = *pump.relay();
  PortClient& client = pump.client();
  std::vector<std::string> names;
  Queries queries = QueriesToApply(client.state, names);  // after DISCARD ALL
  client.state.Applied({});
  for (OwnQuery& query : QueriesToRestore(relay, client, !relay.between_transactions()))
    queries.push_back(std::move(query));
  // Left open between two transactions, they would keep the client's VACUUM from running.
  const bool in_block =
      relay.between_transactions() && (!queries.empty() || client.limits_in_doubt);
  if (in_block) relay.SendOwn(For::kAside, {"BEGIN"});
  for (const OwnQuery& query : queries) relay.SendOwn(For::kAside, query);
  if (client.limits_in_doubt) AskForLimits(relay);
  if (in_block) relay.SendOwn(For::kAside, {"COMMIT"});
  if (relay.landed()) co_return;
  Relay::Answers answers = co_await AwaitAnswers(pump);
  LearnLimits(answers.rows, client);
  client.stream.Write(answers.error);
}

Task<std::string> RestoreStartupOptions(Pump& pump) {
  Relay& relay = *pump.relay();
  PortClient& client = pump.client();
  std::vector<std::string> names;
  if (client.fresh_resets.empty()) {
    client.undone = PortClient::Undoing::kNone;
  } else {
    SendInBlock(relay, For::kAsked, QueriesToRestore(relay, client, /*local=*/false));
  }
  SendInBlock(relay, For::kAsked, QueriesToApply(client.state, names));
  client.state.Applied({});
  client.resets.clear();
  if (relay.landed()) co_return "";
  Relay::Answers answers = co_await AwaitAnswers(pump);
  co_return std::move(answers.error);
}

// SQL that the port did not see may have deallocated some.
void KeepOnly(const std::set<std::string>& found, BackendCache& cache, PortClient& client) {
  std::erase_if(cache.statements, [&](const auto& entry) {
    const std::string& name = entry.first;
    if (name.empty() || found.contains(name)) return false;
    client.statements.erase(name);
    cache.reset = {};
    return true;
  });
}

Task<> AskForStatements(Pump& pump) {
  Relay& relay = *pump.relay();
  relay.SendOwn(For::kAsked, {"SELECT name FROM pg_catalog.pg_prepared_statement()"});
  const Relay::Answers answers = co_await AwaitAnswers(pump);
  if (pump.client().status != 'I' || relay.flight_open()) pump.client().stream.Write(answers.error);
  if (answers.rows.empty()) co_return;
  std::set<std::string> found;
  for (const std::vector<std::string>& row : answers.rows[0]) found.insert(row.at(0));
  KeepOnly(found, relay.connection().cache(), pump.client());
}

// Whether SQL has prepared or deallocated a statement, or PostgreSQL would not say.
Task<bool> FindsLeftover(Pump& pump) {
  Relay& relay = *pump.relay();
  relay.SendOwn(For::kAsked, {fmt::format("SELECT {}", kScanStatements)});
  const Relay::Answers answers = co_await AwaitAnswers(pump);
  if (answers.rows.empty()) {
    // An error skips the closing of the question.
    relay.Send({'C', For::kSettings}, Outgoing('C').Byte('S').Text(Relay::kOwnName).Finish());
    co_return true;
  }
  // The question itself is one of them.
  co_return !relay.connection().cache().Matches(answers.rows[0].at(0).at(0), /*more=*/1);
}

Task<> AskWhatIsHeld(Pump& pump) {
  Relay& relay = *pump.relay();
  PortClient& client = pump.client();
  ExchangeContext& context = client.port.engine.context();
  const SessionFacts& facts = relay.connection().facts();
  const bool asks = client.state.question() != SessionState::Question::kNone;
  const bool shows =
      client.limits_in_doubt || client.state.question() == SessionState::Question::kFull;
  client.limits_touched = false;
  if (shows) AskForLimits(relay);
  if (asks) {
    for (const OwnQuery& query : SurveyOf(client.state, facts, context))
      relay.SendOwn(For::kAsked, query);
  }
  if (relay.landed()) co_return;
  Relay::Answers answers = co_await AwaitAnswers(pump);
  if (shows) LearnLimits(answers.rows, client);
  if (!asks) co_return;
  const std::optional<Findings> findings = ReadFindings(answers.rows, facts, context);
  if (!findings) {
    client.state.QuestionFailed();
    co_return;
  }
  client.state.Learn(*findings);
  if (findings->statements) KeepOnly(*findings->statements, relay.connection().cache(), client);
  client.relies_on_lease = client.state.pinned();
}

std::string LimitText(Duration cap, Duration roles) {
  const Duration limit = roles > 0s ? std::min(cap, roles) : cap;
  return std::to_string(std::clamp<std::int64_t>(limit / 1ms, 1, std::numeric_limits<int>::max()));
}

}  // namespace

Task<std::string> TryStartupOptions(Pump& pump) {
  Relay& relay = *pump.relay();
  PortClient& client = pump.client();
  const SessionFacts& facts = relay.connection().facts();
  const CallerTerms& terms = client.terms();
  const Duration cap = client.config().time.max_stream_timeout;
  client.state.AddStart("statement_timeout",
                        LimitText(terms.max_timeout.value_or(cap), facts.statement_limit));
  client.state.AddStart(
      "idle_in_transaction_session_timeout",
      LimitText(terms.transaction_idle_timeout.value_or(cap), facts.silence_limit));
  std::vector<std::string> names;
  SendInBlock(relay, For::kAsked, QueriesToApply(client.state, names));
  AskForLimits(relay);
  Relay::Answers answers = co_await AwaitAnswers(pump);
  if (pump.trouble() || !answers.error.empty()) co_return std::move(answers.error);

  std::vector<TextRows> limits(answers.rows.end() - 2, answers.rows.end());
  LearnLimits(limits, client);
  std::map<std::string, std::string> spelled;
  auto name = names.begin();
  for (const TextRows& rows : answers.rows) {
    for (std::size_t i = 0; !rows.empty() && i < rows[0].size() && name != names.end(); ++i)
      spelled[*name++] = rows[0][i];
  }
  client.state.Applied(spelled);
  co_return "";
}

Task<> SendSettings(Pump& pump, bool in_force, bool plain) {
  Relay& relay = *pump.relay();
  PortClient& client = pump.client();
  BackendCache& cache = relay.connection().cache();
  const std::string& context = client.context->key;
  cache.scan_rule.BeginLease(context, plain);
  bool has_leftover = false;
  if (cache.scan_rule.owed()) {
    has_leftover = co_await FindsLeftover(pump);
    if (pump.trouble()) co_return;
    cache.scan_rule.Cleared();
  }
  std::vector<std::string> names;
  Queries queries = in_force ? Queries() : QueriesToApply(client.state, names);
  if (in_force) AddUndefined(client.state, queries);
  client.state.Applied({});
  const std::uint64_t last = std::exchange(cache.client, client.serial);
  const bool after_another = last != 0 && last != client.serial;
  const bool same_context = cache.context == context;
  relay.set_continues_run(same_context);
  if (plain && same_context && !client.terms().stateless_functions) relay.EndWithFlight();
  const bool drops =
      has_leftover ||
      (after_another && (!same_context || cache.statements.size() > kMaxCachedStatements));
  if (drops || (after_another && cache.plans_in_doubt)) {
    queries.insert(queries.begin(), {"DISCARD PLANS"});
    cache.plans_in_doubt = false;
  }
  if (drops) {
    queries.insert(queries.begin(), {"DEALLOCATE ALL"});
    cache.ForgetNamed();
  }
  if (!same_context) cache.context = drops || last == 0 ? context : "";
  SendInBlock(relay, For::kSettings, queries);
}

Task<std::string> FollowUp(Pump& pump) {
  Relay& relay = *pump.relay();
  PortClient& client = pump.client();
  if (client.skipping || relay.aborted()) co_return "";
  if (std::exchange(client.statements_in_doubt, false)) co_await AskForStatements(pump);
  if (client.skipping || relay.aborted() || pump.trouble()) co_return "";
  if (relay.flight_open() || client.status != 'I') {
    co_await FollowUpInTransaction(pump);
    if (!pump.trouble()) relay.SendWithheldReady();
    co_return "";
  }
  std::string error = co_await RestoreStartupOptions(pump);
  if (!error.empty() || pump.trouble()) co_return error;
  relay.SendWithheldReady();
  co_await AskWhatIsHeld(pump);
  // A function may have reset some. A connection that goes back needs none of them.
  if (!client.state.pinned() || pump.trouble()) co_return "";
  co_return co_await RestoreStartupOptions(pump);
}

}  // namespace pgkeel
