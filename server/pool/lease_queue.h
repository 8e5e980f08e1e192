// Lends the pool's connections to calls, and tells the rest why not. Callers take turns as
// FairShares says, and each caller's calls are served in order of arrival. ContinueTurn makes a
// brief exception to both.
#ifndef PGKEEL_SERVER_POOL_LEASE_QUEUE_H_
#define PGKEEL_SERVER_POOL_LEASE_QUEUE_H_

#include <list>
#include <optional>
#include <source_location>

#include "server/policy/budget.h"
#include "server/pool/fair_shares.h"
#include "server/pool/lease.h"
#include "server/pool/supply.h"

namespace pgkeel {

struct LeaseTerms {
  SlotKey key;
  // Its caller and settings. A connection whose last lease had the same serves it best, and will do
  // as it is if that lease put off its reset.
  std::string context;
  std::uint64_t fingerprint = 0;  // of the SQL
  LeaseKind kind = LeaseKind::kBrief;
  bool wants_writable = false;  // waits for the outcome of Lease::SeekWritable
  std::optional<Duration> leak_limit;
  bool patient = false;  // waits for a database that is away
};

struct Waiter {
  Call& call;
  const Budget& budget;
  const LeaseTerms& terms;
  FairShares::Share& share;
  LeaseRecord record;
  std::list<Waiter*>::iterator in_queue;
  std::list<Waiter*>::iterator in_line;
  TimePoint counted_from;  // toward POOL_TIMEOUT, which leaves out outages and pauses
  bool patient = false;
  bool admitted = false;  // by the breaker
  SlotPtr granted;
  std::optional<Failure> refusal;
};

class LeaseQueue {
 public:
  LeaseQueue(const Config& config, Pool& pool, LoginOpener& logins, HealthTracker& health,
             SharedStats& stats, Log& log);

  // Ends by the budget's stop time. The lease notifies the call's wakeup, so it must not outlive
  // the call.
  Task<Fallible<Lease>> Acquire(Call& call, const Budget& budget, const LeaseTerms& terms,
                                std::source_location where = std::source_location::current());

  enum class Gate : std::uint8_t {
    kOpen,
    kHeld,  // calls wait, whatever the state of the pool
    kShut,  // they are refused, since the service will stop before it opens again
  };
  void SetGate(Gate gate);

  void Reconfigure() { shares_.Reconfigure(pool_.Now()); }
  // For the Housekeeper. Returns when to call again.
  TimePoint DispatchIfDue(TimePoint now);

  int waiting() const { return static_cast<int>(waiters_.size()); }
  TimePoint queued_since() const { return queued_since_; }  // kNever while the queue is empty

 private:
  friend class Lease;

  struct Pass;

  void OnPoolEvent(Pool::Event event);
  void OnLoginFailed(const SlotKey& key);
  void Prolong(LeaseRecord& record);  // a step's lease has become its session's
  void Release(const SlotPtr& slot);
  void Admit(Waiter& waiter, TimePoint now);
  void TurnAwayIfFull(Waiter& arrived);
  void Refuse(Waiter& waiter, Failure why);
  TimePoint ReclaimForShortCall(const Waiter& waiter, TimePoint now);
  void WakeShortCalls();
  void Dispatch();
  void ContinueTurn(const std::vector<FairShares::Share*>& order, TimePoint now);
  bool ServeNext(Pass& pass, std::list<Waiter*>::iterator& next, FairShares::Share& share);
  void Grant(Waiter& waiter, const SlotPtr& slot, TimePoint now);
  void Dequeue(Waiter& waiter);
  void Publish();

  // These are in refusals.cc.
  std::optional<Failure> Overdue(Waiter& waiter, TimePoint now, TimePoint& look_again) const;
  std::optional<Failure> OverdueInQueue(const Waiter& waiter, TimePoint now,
                                        TimePoint& look_again) const;
  // Set if the waiter's own login has no connection, and its last attempt failed.
  std::optional<Failure> LoginFailure(const Waiter& waiter) const;
  const std::optional<Shortage>& ShortageOf(const SlotKey& key) const {
    return key.is_main() ? pool_.shortage() : logins_.shortage(key);
  }
  Failure Exhausted(const Waiter& waiter, std::string_view why) const;
  Failure Unreachable(std::string_view cause) const;
  Failure NoConnection(const std::string& limit) const;
  Failure CircuitOpen(TimePoint now) const;
  Duration RetryDelay(TimePoint now) const;

  const Config& config_;
  Pool& pool_;
  LoginOpener& logins_;
  HealthTracker& health_;
  SharedStats& stats_;
  Log& log_;
  std::list<Waiter*> waiters_;
  int impatient_ = 0;  // of those
  Gate gate_ = Gate::kOpen;
  TimePoint queued_since_ = kNever;
  FairShares shares_;
  Pool::Demand demand_;  // as the last pass found it
  TimePoint dispatch_at_ = kNever;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_LEASE_QUEUE_H_
