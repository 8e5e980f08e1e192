// The open connections, and the life of each: adopted, lent, returned, checked, recycled, closed.
// The LeaseQueue decides who gets them, the ConnectionOpener opens them, the Housekeeper retires
// them and the Pinger pings them, each through the methods below.
#ifndef PGKEEL_SERVER_POOL_POOL_H_
#define PGKEEL_SERVER_POOL_POOL_H_

#include <functional>
#include <optional>
#include <random>
#include <set>
#include <string>
#include <vector>

#include "server/pool/health/health_tracker.h"
#include "server/pool/slot.h"
#include "server/postgres/pooled_connection.h"

namespace pgkeel {

// The state of the ConnectionOpener's efforts.
struct Shortage {
  ConnectError error;
  TimePoint retry_at;
};

class Pool {
 public:
  Pool(Loop& loop, const Config& config, HealthTracker& health, SharedStats& stats, Log& log);

  TimePoint Now() const { return loop_.Now(); }  // the clock of all that tends the pool
  int size() const { return static_cast<int>(slots_.size()); }
  const std::vector<SlotPtr>& slots() const { return slots_; }
  const std::vector<SlotPtr>& idle() const { return idle_; }  // the last used is last
  double Chance() { return std::uniform_real_distribution<>()(random_); }

  void OnOpened(std::function<void(const PooledConnection&)> callback) {
    on_opened_.push_back(std::move(callback));
  }

  // For the LeaseQueue.
  enum class Event : std::uint8_t {
    kOffer,          // a waiter that could not be served before perhaps can now
    kEmptied,        // the last connection was closed
    kConnectFailed,  // shortage() says why
  };
  struct Demand {
    int waiting = 0;
    int impatient = 0;   // of those, who fail when a connect does
    int main_size = 0;   // the connections of the main login that would serve them
    int least_size = 0;  // at which long work can start and still leave a connection over
  };
  void OnEvent(std::function<void(Event)> callback) { on_event_ = std::move(callback); }
  void SetDemand(Demand demand);
  const Demand& demand() const { return demand_; }
  void SetLongLeases(int count) { long_leases_ = count; }
  // An idle connection with that key which is known to work, or null. It has been reset, unless it
  // was last lent for the same `context`. Such a one is preferred.
  SlotPtr TakeVerified(const SlotKey& key, const std::string& context, TimePoint now);
  bool HasContext(const SlotKey& key, const std::string& context) const;
  // Starts to check or reset an idle connection with that key, if one needs it.
  bool Refresh(const SlotKey& key, TimePoint now);
  int CountOf(const SlotKey& key) const;
  int CheckingOf(const SlotKey& key) const;
  int Capacity() const;
  // The attempts that are under way. Each has a place in the pool.
  struct Opening {
    int main = 0;
    int for_callers = 0;
  };
  Opening& opening() { return opening_; }
  bool DatabaseIsAway() const {
    return suspended_ || (slots_.empty() && shortage_ && !shortage_->error.login_refused);
  }
  // Takes a lent connection back, in any state.
  void Return(const SlotPtr& slot);
  int checking() const { return checking_; }
  TimePoint connect_wait_began() const { return connect_wait_began_; }
  bool SeekWritable(Slot& slot);  // as in Lease
  bool seeking_writable() const { return seeking_writable_; }

  // For the ConnectionOpener: how many connections of the main login to open, and what came of it.
  Wakeup& demand_changed() { return demand_changed_; }
  int Missing() const;
  // Its opening `began` then.
  void Adopt(std::unique_ptr<PooledConnection> connection, TimePoint began,
             const SlotKey& key = {});
  const std::optional<Shortage>& shortage() const { return shortage_; }
  void SetShortage(std::optional<Shortage> shortage);
  // Callers of an empty pool wait for as long as a connect may take, counted from now.
  void RestartConnectWait() { connect_wait_began_ = Now(); }

  // For the Housekeeper, which is woken when an idle socket closes or something falls due earlier.
  Wakeup& schedule_changed() { return schedule_changed_; }
  TimePoint RecycleAt(const Slot& slot) const;
  void Recycle(const SlotPtr& slot, TimePoint now);
  void DropBrokenIdle();
  // Does the reset that an idle connection's last lease put off.
  void ResetIdle(const SlotPtr& slot);

  // Pings an idle connection, which leaves the idle list at once. Returns why it failed, if it did.
  Task<std::optional<Breakage>> Check(SlotPtr slot, Duration limit);

  // Closes a connection, whoever is using it, and opens another if `replace`.
  void Close(SlotPtr slot, CloseReason reason, std::string_view cause, bool replace);
  // Replaces a connection as soon as nobody is using it.
  void Condemn(const SlotPtr& slot, CloseReason reason);
  void CondemnAll(CloseReason reason);
  // While it is suspended, the pool has no connection and wants none.
  void Suspend();
  void Reopen();
  // Takes up sizes and limits that have changed.
  void Reconfigure();

 private:
  void Publish();
  Task<> RestoreSlot(SlotPtr slot, bool was_idle);
  void Returned(const SlotPtr& slot, Restored restored);
  bool MayCloseToReplace() const;
  bool KeepAsLast(Slot& slot);
  bool HoldsTooMuch(const Slot& slot) const;
  void Park(const SlotPtr& slot);
  // These four are in pool_checks.cc.
  void BeginCheck(const SlotPtr& slot);
  Task<std::optional<Breakage>> RunCheck(SlotPtr slot, Duration limit, bool is_evidence);
  Task<> Validate(SlotPtr slot, bool is_evidence);
  void SuspectIdle();
  Task<> OfferLater();

  Loop& loop_;
  const Config& config_;
  HealthTracker& health_;
  SharedStats& stats_;
  Log& log_;
  Wakeup demand_changed_;
  Wakeup schedule_changed_;
  std::vector<std::function<void(const PooledConnection&)>> on_opened_;
  std::set<std::string> warned_;  // what is wrong with the database is said once
  std::minstd_rand random_{std::random_device{}()};

  std::vector<SlotPtr> slots_;
  std::vector<SlotPtr> idle_;
  int checking_ = 0;
  Opening opening_;
  int refill_to_ = 0;  // how many of the main login there were, before some were closed
  int long_leases_ = 0;
  std::optional<Shortage> shortage_;
  bool closed_in_shortage_ = false;  // one to be replaced, and none has opened since
  TimePoint condemned_at_ = kLongAgo;
  TimePoint reset_at_ = kLongAgo;
  TimePoint outdated_since_ = kNever;  // each connection that has opened since was out of date
  TimePoint next_recycle_ = kLongAgo;
  TimePoint connect_wait_began_ = kLongAgo;
  TimePoint last_failed_lease_ = kLongAgo;
  TimePoint last_failed_check_ = kLongAgo;
  bool seeking_writable_ = false;
  bool suspended_ = false;
  TimePoint next_seek_ = kLongAgo;
  Demand demand_;
  std::function<void(Event)> on_event_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_POOL_H_
