#include "server/reloader.h"

#include <algorithm>
#include <memory>

#include "absl/strings/str_join.h"
#include "server/config/reload.h"

namespace pgkeel {

void Reloader::Request() {
  again_ = reading_;
  if (reading_ || stopped_) return;
  const auto fresh = std::make_shared<LoadedConfig>();
  reading_ = workers_.Start([fresh, read = read_] { *fresh = read(); },
                            [this, fresh] {
                              reading_ = false;
                              if (!stopped_) Apply(*fresh);
                              if (again_) Request();
                            });
  if (!reading_) Apply({.problems = {"no thread was free to read the settings"}});
}

void Reloader::Apply(const LoadedConfig& fresh) {
  if (!fresh.problems.empty()) {
    stats_.Update([](Snapshot& now) { ++now.failed_config_reloads; });
    log_.Error("config_reload_failed",
               "No setting has changed: " + absl::StrJoin(fresh.problems, "; "));
    return;
  }
  const Duration& idle_limit = live_.config.database.idle_in_transaction_timeout;
  const Duration opened_with = idle_limit;
  const Reloaded reloaded = ApplyReload(fresh, live_);
  pools_.Reconfigure();
  // A connection keeps the limit that it was opened with.
  if (idle_limit != opened_with) pools_.pool().CondemnAll(CloseReason::kReset);
  stats_.Update([](Snapshot& now) { ++now.config_reloads; });
  // What the reload did is told at the lower of the two levels.
  const LogLevel level = live_.config.log.level;
  log_.set_level(std::min(level, log_.level()));
  for (const std::string& warning : fresh.warnings) {
    if (std::ranges::count(live_.warnings, warning) == 0) log_.Warn("configuration", warning);
  }
  live_.warnings = fresh.warnings;
  if (!reloaded.need_restart.empty()) {
    log_.Warn("restart_needed", "These settings have changed, and take a restart: " +
                                    absl::StrJoin(reloaded.need_restart, ", "));
  }
  log_.Info("config_reloaded", reloaded.applied.empty()
                                   ? "No setting in force has changed. Only --env-file is read "
                                     "again, and flags and the environment outrank it"
                                   : "Now in force: " + absl::StrJoin(reloaded.applied, ", "));
  log_.set_level(level);
}

}  // namespace pgkeel
