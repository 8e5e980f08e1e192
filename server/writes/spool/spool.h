// The spool as the loop sees it: what is in it, which database it is for, and adding to it.
#ifndef PGKEEL_SERVER_WRITES_SPOOL_SPOOL_H_
#define PGKEEL_SERVER_WRITES_SPOOL_SPOOL_H_

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "server/telemetry/log.h"
#include "server/telemetry/shared_stats.h"
#include "server/writes/spool/disk.h"

namespace pgkeel {

class Spool {
 public:
  // Blocks while it checks the folder.
  static absl::StatusOr<std::unique_ptr<Spool>> Open(Loop& loop, const Config& config,
                                                     SharedStats& stats, Log& log);

  Disk& disk() { return disk_; }
  const StoreTotals& totals() const { return totals_; }
  // `callback` runs when the contents change, and when a connection opens.
  void OnChange(std::function<void()> callback) { on_change_ = std::move(callback); }

  // Nothing once the entry is on disk, or already was.
  Task<std::optional<Failure>> Append(Call& call, TimePoint deadline, SpoolEntry entry);

  // A connection has reached the database with this identity.
  void Observe(const std::string& identity);
  // As far as is known, the writes are meant for the database that the service uses.
  bool Belongs() const;
  // The identity to replay into; empty until the database has been seen and belongs.
  std::string ReplayTarget() const { return Belongs() ? seen_ : ""; }
  Task<std::optional<Failure>> Adopt(Call& call, TimePoint deadline);

  // For Health and Stats; empty when nothing is holding replay up.
  void SetReplayProblem(std::string problem);
  // The writes of `count` logins wait, for this reason. `only_those`: replay has no others.
  void SetWaitingLogins(int count, std::string why, bool only_those);

 private:
  Spool(Loop& loop, const Config& config, SharedStats& stats, Log& log,
        std::unique_ptr<SpoolFolder> folder, Binding binding, const StoreTotals& totals);

  void Changed();
  void Publish();
  std::string Mismatch() const;

  const Config& config_;
  SharedStats& stats_;
  Log& log_;
  std::function<void()> on_change_;
  std::string target_;
  std::string seen_;
  Binding binding_;
  bool mismatch_logged_ = false;
  StoreTotals totals_;
  std::string append_problem_;
  std::string replay_problem_;
  std::string login_problem_;
  Disk disk_;
};

// The failure of a job on the disk.
Failure DiskFailure(const absl::Status& status);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_SPOOL_SPOOL_H_
