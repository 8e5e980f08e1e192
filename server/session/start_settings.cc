#include "server/session/start_settings.h"

#include "absl/strings/match.h"

namespace pgkeel {

StartSettings::StartSettings(Exchange& exchange)
    : exchange_(exchange), per_transaction_(exchange.connection().facts().behind_pooler) {
  if (per_transaction_) settings_ = exchange.context().baseline;
  if (per_transaction_ || !exchange.connection().Reported("DateStyle").starts_with("ISO")) {
    settings_.emplace_back("datestyle", "ISO");
  }
  const Settings& given = exchange.setup().settings;
  settings_.insert(settings_.end(), given.begin(), given.end());
}

void StartSettings::Set(const std::string& name, const std::string& value, std::uint32_t index) {
  exchange_.pipeline().Send({.role = Role::kSettings, .statement = index},
                            "SELECT pg_catalog.set_config($1, $2, $3)",
                            Parameters()
                                .AddText(name.c_str())
                                .AddText(value.c_str())
                                .AddText(per_transaction_ ? "t" : "f"));
}

Task<bool> StartSettings::Apply(RowSink& sink) {
  if (per_transaction_ || settings_.empty()) co_return true;
  for (const auto& [name, value] : settings_) Set(name, value, 0);
  co_return co_await exchange_.Fly(sink);
}

void StartSettings::Restore(const PlannedStatement& statement, std::uint32_t index) {
  if (!statement.kind.session.resets || settings_.empty()) return;
  const std::string reset = SettingResetBy(Words(statement.request->sql()));
  for (const auto& [name, value] : settings_) {
    const bool is_role = name == "role" || name == "session_authorization";
    if (absl::EqualsIgnoreCase(name, reset) || reset == (is_role ? "session_authorization" : "all"))
      Set(name, value, index + 1);
  }
}

}  // namespace pgkeel
