// Applies the backlog through the ledger: in order, and so on one connection.
#ifndef PGKEEL_SERVER_SPOOL_REPLAYER_H_
#define PGKEEL_SERVER_SPOOL_REPLAYER_H_

#include <cstdint>
#include <map>
#include <optional>
#include <span>

#include "server/ledger/ledger.h"
#include "server/spool/spool.h"

namespace pgkeel {

class Replayer {
 public:
  Replayer(Loop& loop, const Config& config, Engine& engine, Ledger& ledger, Spool& spool,
           SharedStats& stats, Log& log);

  Task<> Run();
  void Stop() { call_.Interrupt(Call::Interruption::kShutdown, kLongAgo); }

  // Some write has been accepted, or is being, and has not been replayed.
  bool HasBacklog() const;

  // Holds back a write that is about to join the backlog, until `deadline` at most. The disk takes
  // writes faster than the database does, so without this a busy backlog would never drain.
  Task<> Pace(Call& call, TimePoint deadline);

 private:
  // Applies a run of them from the first on, in one transaction if it can. Returns how many have
  // left the backlog.
  Task<std::size_t> SettleSome(std::span<const SpoolEntry> entries);
  Task<std::size_t> SettleTogether(std::span<const SpoolEntry> entries);
  bool HasExpired(const SpoolEntry& entry) const;
  // True once the entry has left the backlog.
  Task<bool> Settle(const SpoolEntry& entry);
  Task<Applied> Apply(const SpoolEntry& entry);
  Task<bool> Bury(const SpoolEntry& entry, Failure failure);
  void EraseUpTo(std::int64_t id);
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
  std::int64_t cursor_;  // the backlog is what comes after this id
  int strikes_ = 0;      // against the entry after the cursor
  std::size_t group_size_ = 1;
  std::size_t singles_owed_ = 0;  // writes to apply alone, since a group has failed
  std::size_t next_penalty_ = 0;  // how many that last was; it doubles while groups keep failing
  bool held_up_ = true;
  std::uint64_t settled_ = 0;
  std::uint64_t last_ticket_ = 0;
  std::map<std::uint64_t, Call*> paced_;  // by the value of `settled_` that each waits for
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SPOOL_REPLAYER_H_
