#include "server/reloader.h"

#include <algorithm>
#include <memory>

#include "absl/strings/str_join.h"
#include "server/config/callers_file.h"
#include "server/config/reload.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr Duration kReloadPollInterval = 5ms;
constexpr std::size_t kMaxReportedBytes = 2000;
constexpr const char* kNoThread = "no thread was free to read the files";

}  // namespace

void Reloader::Request() {
  settings_.wanted = files_.wanted = true;
  ReadSettings();
  ReadFiles();
}

void Reloader::Stop() {
  stopped_ = true;
  files_due_.Notify();
}

Task<Fallible<v1::ReloadResponse>> Reloader::Reload(Call& call, TimePoint deadline) {
  // One that is under way may have read the files before they were changed.
  const std::uint64_t settings = settings_.started + 1;
  const std::uint64_t files = files_.started + 1;
  parts_.log.About(call.origin(), LogLevel::kInfo, "reload_requested",
                   "An admin asked for a reload");
  Request();
  while (settings_.ended < settings || files_.ended < files) {
    if (stopped_) co_return ShuttingDown();
    if (call.interruption()) co_return call.InterruptionFailure();
    if (Clock::now() >= deadline) {
      co_return Transient(v1::FAILURE_CODE_TIMEOUT, "The files are still being read.",
                          "Check their volume. The log will say what came of the reload.");
    }
    co_await call.Sleep(Clock::now() + kReloadPollInterval);
  }
  v1::ReloadResponse response = last_;
  std::vector<std::string> problems = settings_.problems;
  for (const std::string& problem : files_.problems) {
    if (std::ranges::count(problems, problem) == 0) problems.push_back(problem);
  }
  for (const std::string& problem : problems)
    response.add_problems(ClipUtf8(problem, kMaxReportedBytes));
  for (const std::string& warning : strangers_)
    response.add_warnings(ClipUtf8(warning, kMaxReportedBytes));
  co_return response;
}

v1::GetConfigResponse Reloader::Show() const {
  v1::GetConfigResponse response;
  for (const ShownSetting& shown : live_.shown) {
    v1::SettingReport& setting = *response.add_settings();
    setting.set_name(shown.name);
    setting.set_value(ClipUtf8(shown.value, kMaxReportedBytes));
    setting.set_source(ClipUtf8(shown.source, kMaxReportedBytes));
    setting.set_needs_restart(shown.needs_restart);
  }
  return response;
}

void Reloader::ReadSettings() {
  if (settings_.busy() || stopped_ || !std::exchange(settings_.wanted, false)) return;
  ++settings_.started;
  const auto fresh = std::make_shared<LoadedConfig>(LoadedConfig{.problems = {kNoThread}});
  const auto done = [this, fresh] {
    ++settings_.ended;
    if (!stopped_) ApplySettings(*fresh);
    ReadSettings();
  };
  if (!parts_.workers.Start([fresh, read = read_] { *fresh = read(); }, done)) done();
}

void Reloader::ApplySettings(const LoadedConfig& fresh) {
  Log& log = parts_.log;
  settings_.problems = fresh.problems;
  last_.Clear();
  if (!fresh.problems.empty()) {
    parts_.stats.Update([](Snapshot& now) { ++now.failed_config_reloads; });
    log.Error("config_reload_failed",
              "No setting has changed: " + absl::StrJoin(fresh.problems, "; "));
    return;
  }
  const Duration idle_limit = live_.config.IdleInTransactionTimeout();
  const Reloaded reloaded = ApplyReload(fresh, live_);
  PutInForce(idle_limit);
  parts_.stats.Update([](Snapshot& now) { ++now.config_reloads; });
  // What the reload did is told at the lower of the two levels.
  const LogLevel level = live_.config.log.level;
  log.set_level(std::min(level, log.level()));
  for (const std::string& warning : fresh.warnings) {
    if (std::ranges::count(live_.warnings, warning) == 0) log.Warn("configuration", warning);
    last_.add_warnings(ClipUtf8(warning, kMaxReportedBytes));
  }
  live_.warnings = fresh.warnings;
  if (!reloaded.need_restart.empty()) {
    log.Warn("restart_needed", "These settings have changed, and take a restart: " +
                                   absl::StrJoin(reloaded.need_restart, ", "));
  }
  log.Info("config_reloaded", reloaded.applied.empty()
                                  ? "No setting in force has changed. Only --env-file is read "
                                    "again, and flags and the environment outrank it"
                                  : "Now in force: " + absl::StrJoin(reloaded.applied, ", "));
  log.set_level(level);
  for (const std::string& applied : reloaded.applied)
    last_.add_applied(ClipUtf8(applied, kMaxReportedBytes));
  for (const std::string& name : reloaded.need_restart) last_.add_need_restart(name);
}

Task<> Reloader::WatchFiles() {
  WarnOfStrangers();
  const AccessConfig& access = live_.config.access;
  if (!parts_.access.authenticates() && !parts_.access.encrypts() && access.callers_file.empty())
    co_return;
  while (!stopped_) {
    co_await files_due_.WaitUntil(Clock::now() + access.reload_interval);
    files_.wanted |= !files_.busy();
    ReadFiles();
  }
}

void Reloader::ReadFiles() {
  if (files_.busy() || stopped_ || !std::exchange(files_.wanted, false)) return;
  struct Read {
    std::vector<std::string> problems = {kNoThread};
    std::optional<absl::StatusOr<Callers>> callers;
    std::vector<std::string> warnings;
  };
  ++files_.started;
  const auto read = std::make_shared<Read>();
  // A reading of the settings takes in the callers file too, and checks it against their pool size.
  const std::string path = settings_.busy() ? "" : live_.config.access.callers_file;
  const auto work = [read, path, &access = parts_.access, size = live_.config.pool.max_size] {
    read->problems = access.Reload();
    if (!path.empty()) read->callers = ReadCallers(path, size, read->warnings);
  };
  const auto done = [this, read, settings_read = settings_.started] {
    ++files_.ended;
    files_.problems = read->problems;
    parts_.dispatcher.CheckCredentialsAgain();
    parts_.postgres.CheckCredentialsAgain();
    if (read->callers && settings_.started == settings_read && !stopped_)
      ApplyCallers(*std::move(read->callers), read->warnings);
    WarnOfStrangers();
    ReadFiles();
  };
  if (!parts_.workers.Start(work, done)) done();
}

void Reloader::ApplyCallers(absl::StatusOr<Callers> fresh,
                            const std::vector<std::string>& warnings) {
  const std::string error(fresh.status().message());
  const bool is_new = std::exchange(callers_error_, error) != error;
  if (!fresh.ok()) {
    files_.problems.push_back(error);
    parts_.stats.Update([](Snapshot& now) { ++now.failed_reloads; });
    if (is_new) parts_.log.Error("reload_failed", "The old callers stay in force: " + error);
    return;
  }
  if (fresh->text == live_.config.callers.text) return;
  const Duration idle_limit = live_.config.IdleInTransactionTimeout();
  live_.config.callers = *std::move(fresh);
  PutInForce(idle_limit);
  parts_.stats.Update([](Snapshot& now) { ++now.reloads; });
  for (const std::string& warning : warnings) parts_.log.Warn("configuration", warning);
  parts_.log.Info("reloaded", "New callers are in force");
}

void Reloader::PutInForce(Duration idle_limit) {
  parts_.dispatcher.RenewTerms();
  parts_.postgres.RenewTerms();
  parts_.pools.Reconfigure();
  // A connection keeps the limit that it was opened with.
  if (live_.config.IdleInTransactionTimeout() != idle_limit)
    parts_.pools.pool().CondemnAll(CloseReason::kReset);
  WarnOfStrangers();
}

void Reloader::WarnOfStrangers() {
  const std::vector<std::string> warned =
      std::exchange(strangers_, parts_.access.Strangers(live_.config.callers));
  for (const std::string& warning : strangers_) {
    if (std::ranges::count(warned, warning) == 0) parts_.log.Warn("configuration", warning);
  }
}

}  // namespace pgkeel
