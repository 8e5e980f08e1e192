// Applies the backlog through the ledger: in order, and so on one connection at a time. The writes
// of a caller's login that cannot be used are passed over, and replayed in their order once it can.
#ifndef PGKEEL_SERVER_WRITES_SPOOL_REPLAYER_H_
#define PGKEEL_SERVER_WRITES_SPOOL_REPLAYER_H_

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "server/writes/ledger/ledger.h"
#include "server/writes/spool/spool.h"

namespace pgkeel {

class Replayer {
 public:
  Replayer(Loop& loop, const Config& config, Engine& engine, Ledger& ledger, Spool& spool,
           SharedStats& stats, Log& log);

  Task<> Run();
  void Stop() { call_.Interrupt(Call::Interruption::kShutdown, kLongAgo); }

  // Some write has been accepted, or is being, that one of this login must not overtake.
  bool HasBacklog(const std::string& login) const;

  // Holds back a write that is about to join the backlog, until `deadline` at most. The disk takes
  // writes faster than the database does, so without this a busy backlog would never drain.
  Task<> Pace(Call& call, TimePoint deadline);

 private:
  struct Page {
    std::int64_t after = 0;
    std::vector<SpoolEntry> entries;
    std::int64_t last_id = 0;  // of the whole spool
  };

  struct WaitingLogin {
    std::int64_t first_id;
    std::string caller;  // of that write
    std::string problem;
  };

  // Whether the entry's login is what fails, and not the database. If so, its writes now wait.
  Task<bool> PassOverLogin(const SpoolEntry& entry, const Failure& failure);
  Task<> RetryWaitingLogins();
  void PublishWaitingLogins(bool only_those);
  bool MayShareRun(const SpoolEntry& first, const SpoolEntry& next) const;
  Task<absl::StatusOr<Page>> NextPage();
  Task<> SettlePage(std::span<const SpoolEntry> entries);
  // `request` is parsed from the entry, and must outlive the write.
  Task<Fallible<KeyedWrite>> Plan(const SpoolEntry& entry, v1::BatchRequest& request);
  // These return how many entries, from the first on, have left the backlog.
  Task<std::size_t> SettleRun(std::span<const SpoolEntry> entries,
                              std::span<const KeyedWrite> writes);
  Task<std::size_t> SettleAlone(const SpoolEntry& entry);
  bool HasExpired(const SpoolEntry& entry) const;
  Task<Applied> Apply(const SpoolEntry& entry);
  Task<bool> Bury(const SpoolEntry& entry, Failure failure);
  void Erase(std::span<const SpoolEntry> applied);
  Task<absl::Status> CatchUpOnErasing();
  void Advance(std::int64_t id);
  Task<> HoldUp(std::string problem, Duration delay);
  void WakePaced(std::uint64_t up_to);

  const Config& config_;
  Engine& engine_;
  Ledger& ledger_;
  Spool& spool_;
  SharedStats& stats_;
  Log& log_;
  Call call_;
  std::int64_t cursor_;  // the backlog comes after this id, but for the waiting logins'
  int strikes_ = 0;      // against the entry after the cursor
  std::optional<Page> read_ahead_;
  // After trouble, and while the ledger has the keys already, a run would only fail at its start.
  bool alone_ = true;
  // The first and last ids of the writes that were applied and are still on the disk.
  std::vector<std::pair<std::int64_t, std::int64_t>> unerased_;
  std::map<std::string, WaitingLogin> waiting_logins_;
  TimePoint retry_logins_at_ = kNever;
  bool held_up_ = true;
  std::uint64_t settled_ = 0;
  std::uint64_t last_ticket_ = 0;
  std::map<std::uint64_t, Call*> paced_;  // by the value of `settled_` that each waits for
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_SPOOL_REPLAYER_H_
