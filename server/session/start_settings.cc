#include "server/session/start_settings.h"

#include "absl/strings/match.h"
#include "server/postgres/set_command.h"

namespace pgkeel {

StartSettings::StartSettings(Exchange& exchange)
    : exchange_(exchange), per_transaction_(exchange.connection().facts().behind_pooler) {
  if (per_transaction_) settings_ = exchange.connection().facts().baseline;
  if (per_transaction_ || !exchange.connection().Reported("DateStyle").starts_with("ISO")) {
    settings_.emplace_back("datestyle", "ISO");
  }
  const Settings& given = exchange.setup().settings;
  settings_.insert(settings_.end(), given.begin(), given.end());
}

void StartSettings::Set(Step step, const std::string& name, const std::string& value, bool local) {
  exchange_.pipeline().Send(
      step, "SELECT pg_catalog.set_config($1, $2, $3)",
      Parameters().AddText(name.c_str()).AddText(value.c_str()).AddText(local ? "t" : "f"));
}

Task<bool> StartSettings::Apply(RowSink& sink) {
  if (per_transaction_ || settings_.empty()) co_return true;
  for (const auto& [name, value] : settings_)
    Set({.role = Role::kSettings}, name, value, /*local=*/false);
  co_return co_await exchange_.Fly(sink);
}

void StartSettings::Restore(const PlannedStatement& statement, std::uint32_t index) {
  if (!statement.kind.session.resets || settings_.empty()) return;
  const Words words(statement.request->sql());
  const std::string reset = SettingResetBy(words);
  const bool local = per_transaction_ || words.At(1, {"local"});
  const Step step{.role = Role::kSettings, .statement = index + 1};
  for (const auto& [name, value] : settings_) {
    const bool is_role = name == "role" || name == "session_authorization";
    if (!absl::EqualsIgnoreCase(name, reset) &&
        reset != (is_role ? "session_authorization" : "all"))
      continue;
    const auto command = SetCommand(exchange_.pipeline().raw(), name, value, local);
    if (command && exchange_.frame().before_snapshot()) {
      exchange_.pipeline().Send(step, command->c_str(), {});
    } else {
      Set(step, name, value, local);
    }
  }
}

}  // namespace pgkeel
