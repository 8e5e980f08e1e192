#include "server/session/carrier.h"

#include <algorithm>
#include <map>
#include <string>
#include <utility>
#include <vector>

#include "absl/strings/match.h"
#include "server/postgres/set_command.h"
#include "server/session/survey.h"
#include "server/values/array_text.h"

namespace pgkeel {
namespace {

constexpr const char* kSetEach =
    "SELECT name, pg_catalog.set_config(name, value, false) FROM ROWS FROM ("
    "pg_catalog.unnest($1::pg_catalog.text[]), pg_catalog.unnest($2::pg_catalog.text[])) "
    "given (name, value)";

}  // namespace

Carrier::Carrier(Exchange& exchange, SessionState& state) : exchange_(exchange), state_(state) {
  if (!exchange.setup().keeps_state()) return;
  const Connection& connection = exchange.connection();
  if (connection.facts().behind_pooler) start_ = connection.facts().baseline;
  if (connection.facts().behind_pooler || !connection.WritesIsoDates())
    state.AddStart("datestyle", "ISO");
  start_.insert(start_.end(), state.start().begin(), state.start().end());
}

void Carrier::Apply() {
  if (exchange_.frame().sets_settings_per_transaction() ||
      state_.transaction() != SessionState::Transaction::kNone)
    return;
  std::vector<std::string> names;
  std::vector<std::string> values;
  for (auto& [name, value] : state_.Unapplied()) {
    if (name == "statement_timeout") exchange_.frame().SawLimit(value);
    names.push_back(std::move(name));
    values.push_back(std::move(value));
  }
  const std::set<std::string> undefined = state_.Undefined();
  if (names.empty() && undefined.empty()) {
    state_.Applied({});
    return;
  }
  const Command command{.purpose = Purpose::kCarry};
  const std::string name_list = EncodeTextArray(names);
  const std::string value_list = EncodeTextArray(values);
  exchange_.Send(command, "BEGIN");
  exchange_.Send(command, kSetEach,
                 Parameters().AddText(name_list.c_str()).AddText(value_list.c_str()));
  if (!undefined.empty())
    exchange_.Send(command, kDefineEach, Parameters().AddText(EncodeTextArray(undefined).c_str()));
  exchange_.Send(command, "COMMIT");
}

void Carrier::Confirm() {
  std::vector<Reply> replies = std::exchange(exchange_.replies().carried, {});
  if (replies.size() < 3) return;
  std::map<std::string, std::string> spelled;
  Reply& rows = replies[1];
  for (bool more = rows.rows_affected() > 0; more; more = rows.NextRow())
    spelled.emplace(rows.Cell(0).value_or(""), rows.Cell(1).value_or(""));
  state_.Applied(spelled);
}

void Carrier::Restore(const PlannedStatement& statement, std::uint32_t index) {
  if (!statement.kind.session.resets || start_.empty()) return;
  const Words words(statement.request->sql());
  const std::string reset = SettingResetBy(words);
  const bool local = exchange_.frame().sets_settings_per_transaction() || words.At(1, {"local"});
  const Command command{.purpose = Purpose::kSettings, .statement = index + 1};
  for (const auto& [name, value] : start_) {
    const bool is_role = name == "role" || name == "session_authorization";
    if (!absl::EqualsIgnoreCase(name, reset) &&
        reset != (is_role ? "session_authorization" : "all"))
      continue;
    const auto set = SetCommand(exchange_.pipeline().raw(), name, value, local);
    if (set && exchange_.frame().before_snapshot()) {
      exchange_.Send(command, set->c_str());
    } else {
      exchange_.Send(
          command, "SELECT pg_catalog.set_config($1, $2, $3)",
          Parameters().AddText(name.c_str()).AddText(value.c_str()).AddText(local ? "t" : "f"));
    }
  }
}

}  // namespace pgkeel
