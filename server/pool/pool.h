// Lends connections to calls, first come, first served, and takes them back. The Supplier opens
// them, the Keeper retires them and the Monitor pings them, each through the methods below.
#ifndef PGKEEL_SERVER_POOL_POOL_H_
#define PGKEEL_SERVER_POOL_POOL_H_

#include <functional>
#include <list>
#include <optional>
#include <random>
#include <set>
#include <source_location>
#include <string>
#include <vector>

#include "server/policy/budget.h"
#include "server/pool/lease.h"
#include "server/pool/shares.h"
#include "server/pool/vitals.h"
#include "server/postgres/connector.h"
#include "server/postgres/upkeep.h"

namespace pgkeel {

struct LeaseTerms {
  std::uint64_t fingerprint = 0;  // of the SQL
  bool long_lived = false;        // a stream or transaction
  bool wants_writable = false;    // waits for the outcome of Lease::SeekWritable
  std::optional<Duration> leak_limit;
};

// The state of the Supplier's efforts.
struct Shortage {
  ConnectError error;
  TimePoint retry_at;
};

class Pool {
 public:
  Pool(Loop& loop, const Config& config, Vitals& vitals, Board& board, Log& log);

  // Ends by the budget's stop time. The lease notifies the call's wakeup, so it must not outlive
  // the call.
  Task<Fallible<Lease>> Acquire(Call& call, const Budget& budget, const LeaseTerms& terms,
                                std::source_location where = std::source_location::current());

  int size() const { return static_cast<int>(slots_.size()); }
  const std::vector<SlotPtr>& slots() const { return slots_; }
  const std::vector<SlotPtr>& idle() const { return idle_; }  // the last used is last
  int waiting() const { return static_cast<int>(waiters_.size()); }
  TimePoint queued_since() const { return queued_since_; }  // kNever while the queue is empty
  double Chance() { return std::uniform_real_distribution<>()(random_); }

  void OnOpened(std::function<void(const Connection&)> callback) {
    on_opened_.push_back(std::move(callback));
  }

  // For the Supplier: how many connections to open, and what came of it.
  Wakeup& demand_changed() { return demand_changed_; }
  int Missing() const;
  void Adopt(std::unique_ptr<Connection> connection);
  const std::optional<Shortage>& shortage() const { return shortage_; }
  void SetShortage(std::optional<Shortage> shortage);
  // Callers of an empty pool wait for as long as a connect may take, counted from now.
  void RestartConnectWait() { connect_wait_began_ = Clock::now(); }

  // For the Keeper, which is woken when an idle socket closes or something falls due earlier.
  Wakeup& schedule_changed() { return schedule_changed_; }
  TimePoint RecycleAt(const Slot& slot) const;
  void Recycle(const SlotPtr& slot, TimePoint now);
  void DropBrokenIdle();

  // Pings an idle connection, which leaves the idle list at once. True if it answered.
  Task<bool> Check(SlotPtr slot, Duration limit);

  // Closes a connection, whoever is using it, and opens another if `replace`.
  void Close(SlotPtr slot, CloseReason reason, std::string_view cause, bool replace);
  // Replaces a connection as soon as nobody is using it.
  void Condemn(const SlotPtr& slot, CloseReason reason);
  void CondemnAll(CloseReason reason);

 private:
  friend class Lease;

  struct Waiter {
    Call& call;
    const Budget& budget;
    const LeaseTerms& terms;
    Loan loan;
    SlotPtr granted;
    std::optional<Failure> refusal;
  };

  // Lending, in pool.cc.
  std::optional<Failure> Overdue(const Waiter& waiter, TimePoint now, TimePoint& look_again) const;
  bool Eligible(const Waiter& waiter) const;
  void Dispatch();
  SlotPtr TakeVerified(TimePoint now);
  void Grant(Waiter& waiter, const SlotPtr& slot, TimePoint now);
  void Dequeue(std::list<Waiter*>::iterator position);
  void Publish();
  Failure Exhausted(const Loan& loan, std::string_view why) const;
  Failure Unreachable(std::string_view cause) const;
  Failure CircuitOpen(TimePoint now) const;
  Duration RetryDelay(TimePoint now) const;

  // The connections' comings and goings, in pool_slots.cc.
  void Release(const SlotPtr& slot);
  Task<> RestoreSlot(SlotPtr slot);
  void Returned(const SlotPtr& slot, Restored restored);
  bool HoldsTooMuch(const Slot& slot) const;
  void Park(const SlotPtr& slot);
  void BeginCheck(const SlotPtr& slot);
  Task<bool> RunCheck(SlotPtr slot, Duration limit, bool is_evidence);
  Task<> Validate(SlotPtr slot, bool is_evidence);
  void SuspectIdle();
  bool SeekWritable(Slot& slot);
  Task<> DispatchLater();

  Loop& loop_;
  const Config& config_;
  Vitals& vitals_;
  Board& board_;
  Log& log_;
  Wakeup demand_changed_;
  Wakeup schedule_changed_;
  std::vector<std::function<void(const Connection&)>> on_opened_;
  std::set<std::string> warned_;  // what is wrong with the database is said once
  std::minstd_rand random_{std::random_device{}()};

  std::vector<SlotPtr> slots_;
  std::vector<SlotPtr> idle_;
  int checking_ = 0;
  int refill_to_ = 0;  // the size before connections that are to be replaced were closed
  std::optional<Shortage> shortage_;
  TimePoint next_recycle_ = kLongAgo;
  TimePoint connect_wait_began_ = kLongAgo;
  TimePoint last_failed_lease_ = kLongAgo;
  TimePoint last_failed_check_ = kLongAgo;
  bool seeking_writable_ = false;
  TimePoint next_seek_ = kLongAgo;

  std::list<Waiter*> waiters_;
  TimePoint queued_since_ = kNever;
  Shares shares_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_POOL_H_
