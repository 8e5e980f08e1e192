#include "server/config/reload.h"

#include <algorithm>
#include <iterator>
#include <set>

#include "server/config/settings.h"

namespace pgkeel {
namespace {

// The settings that differ, with their values in `after`.
Environment Differences(Config before, Config after) {
  const std::vector<Setting> old_settings = BindSettings(before);
  const std::vector<Setting> new_settings = BindSettings(after);
  Environment differences;
  for (std::size_t i = 0; i < new_settings.size(); ++i) {
    const std::string value = new_settings[i].field.show();
    if (value != old_settings[i].field.show()) differences[new_settings[i].name] = value;
  }
  return differences;
}

}  // namespace

Reloaded ApplyReload(const LoadedConfig& fresh, LoadedConfig& live) {
  Config& config = live.config;
  const Config before = config;
  config.log.level = fresh.config.log.level;
  config.time = fresh.config.time;
  config.database.idle_in_transaction_timeout = fresh.config.database.idle_in_transaction_timeout;
  config.pool = fresh.config.pool;
  if (config.access.callers_file == fresh.config.access.callers_file)
    config.callers = fresh.config.callers;
  config.pool.max_waiters = before.pool.max_waiters;  // gRPC's limit on streams is made from it

  Reloaded reloaded;
  for (const auto& [name, value] : Differences(before, config))
    reloaded.applied.push_back(name + "=" + value);
  std::set<std::string> pending;
  for (const auto& [name, value] : Differences(config, fresh.config)) pending.insert(name);
  // What is shown of it leaves the password out.
  if (config.database.parameters != fresh.config.database.parameters)
    pending.insert("DATABASE_URL");
  Environment changed;
  std::ranges::set_symmetric_difference(live.libpq_variables, fresh.libpq_variables,
                                        std::inserter(changed, changed.end()));
  std::ranges::set_symmetric_difference(live.trace_variables, fresh.trace_variables,
                                        std::inserter(changed, changed.end()));
  for (const auto& [name, value] : changed) pending.insert(name);
  for (ShownSetting& shown : live.shown) {
    const auto now = std::ranges::find(fresh.shown, shown.name, &ShownSetting::name);
    shown.needs_restart = pending.contains(shown.name);
    if (!shown.needs_restart && now != fresh.shown.end()) shown = *now;
  }
  if (config.callers.text != before.callers.text) reloaded.applied.emplace_back("the callers file");
  reloaded.need_restart.assign(pending.begin(), pending.end());
  return reloaded;
}

}  // namespace pgkeel
