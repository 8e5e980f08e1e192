// Lends the pool's connections to calls, first come, first served, and tells the rest why not.
#ifndef PGKEEL_SERVER_POOL_LEASE_QUEUE_H_
#define PGKEEL_SERVER_POOL_LEASE_QUEUE_H_

#include <list>
#include <optional>
#include <source_location>

#include "server/policy/budget.h"
#include "server/pool/fair_shares.h"
#include "server/pool/lease.h"
#include "server/pool/pool.h"

namespace pgkeel {

struct LeaseTerms {
  std::uint64_t fingerprint = 0;  // of the SQL
  LeaseKind kind = LeaseKind::kBrief;
  bool wants_writable = false;  // waits for the outcome of Lease::SeekWritable
  std::optional<Duration> leak_limit;
  bool patient = false;  // waits for a database that is away
};

class LeaseQueue {
 public:
  LeaseQueue(const Config& config, Pool& pool, HealthTracker& health, SharedStats& stats, Log& log);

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

  int waiting() const { return static_cast<int>(waiters_.size()); }
  TimePoint queued_since() const { return queued_since_; }  // kNever while the queue is empty

 private:
  friend class Lease;

  struct Waiter {
    Call& call;
    const Budget& budget;
    const LeaseTerms& terms;
    LeaseRecord record;
    TimePoint counted_from;  // toward POOL_TIMEOUT, which leaves out outages and pauses
    bool patient = false;
    bool admitted = false;  // by the breaker
    SlotPtr granted;
    std::optional<Failure> refusal;
  };

  void OnPoolEvent(Pool::Event event);
  void Prolong(LeaseRecord& record);  // a step's lease has become its session's
  void Release(const SlotPtr& slot);
  void Admit(Waiter& waiter, TimePoint now);
  std::optional<Failure> Overdue(Waiter& waiter, TimePoint now, TimePoint& look_again) const;
  std::optional<Failure> OverdueInQueue(const Waiter& waiter, TimePoint now,
                                        TimePoint& look_again) const;
  void TurnAwayIfFull(std::list<Waiter*>::iterator arrived);
  TimePoint ReclaimForShortCall(const Waiter& waiter, TimePoint now);
  void WakeShortCalls();
  int Servable() const { return gate_ == Gate::kOpen ? shares_.Servable() : 0; }
  bool Eligible(const Waiter& waiter) const;
  void Dispatch();
  void Grant(Waiter& waiter, const SlotPtr& slot, TimePoint now);
  void Dequeue(std::list<Waiter*>::iterator position);
  void Publish();
  Failure Exhausted(const LeaseRecord& record, std::string_view why) const;
  Failure Unreachable(std::string_view cause) const;
  Failure NoConnection(const std::string& limit) const;
  Failure CircuitOpen(TimePoint now) const;
  Duration RetryDelay(TimePoint now) const;

  const Config& config_;
  Pool& pool_;
  HealthTracker& health_;
  SharedStats& stats_;
  Log& log_;
  std::list<Waiter*> waiters_;
  int impatient_ = 0;  // of those
  Gate gate_ = Gate::kOpen;
  TimePoint queued_since_ = kNever;
  FairShares shares_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_LEASE_QUEUE_H_
