#include "server/pool/lease_queue.h"

#include <fmt/core.h>

#include <algorithm>
#include <map>
#include <utility>

#include "text/duration.h"

namespace pgkeel {
namespace {

// For this long a session's step may keep short calls from the pool's last connection.
constexpr Duration kLoanTime = 500ms;

}  // namespace

LeaseQueue::LeaseQueue(const Config& config, Pool& pool, HealthTracker& health, SharedStats& stats,
                       Log& log)
    : config_(config),
      pool_(pool),
      health_(health),
      stats_(stats),
      log_(log),
      shares_(config, pool) {
  pool_.OnEvent([this](Pool::Event event) { OnPoolEvent(event); });
}

Task<Fallible<Lease>> LeaseQueue::Acquire(Call& call, const Budget& budget, const LeaseTerms& terms,
                                          std::source_location where) {
  const TimePoint arrival = pool_.Now();
  Waiter waiter{.call = call, .budget = budget, .terms = terms};
  waiter.record = {.origin = call.origin(),
                   .fingerprint = terms.fingerprint,
                   .where = where,
                   .kind = terms.kind,
                   .since = arrival};
  waiter.counted_from = arrival;
  waiter.patient = terms.patient;
  Admit(waiter, arrival);
  if (!waiter.admitted && !waiter.patient && gate_ == Gate::kOpen) co_return CircuitOpen(arrival);
  const auto position = waiters_.insert(waiters_.end(), &waiter);
  shares_.AddWaiters(waiter.record, 1);
  impatient_ += waiter.patient ? 0 : 1;
  Dispatch();

  if (waiter.granted == nullptr) TurnAwayIfFull(position);
  while (waiter.granted == nullptr && !waiter.refusal) {
    TimePoint look_again = kNever;
    waiter.refusal = Overdue(waiter, pool_.Now(), look_again);
    if (waiter.refusal) {
      Dequeue(position);
      break;
    }
    look_again = std::min(look_again, ReclaimForShortCall(waiter, pool_.Now()));
    co_await call.wakeup().WaitUntil(look_again);
    if (waiter.admitted || waiter.granted != nullptr || waiter.refusal) continue;
    Admit(waiter, pool_.Now());
    if (waiter.admitted) Dispatch();
  }
  if (!waiter.refusal) co_return Lease(*this, std::move(waiter.granted));
  if (waiter.record.trial) health_.EndTrial();
  Publish();
  co_return *std::move(waiter.refusal);
}

// A full queue loses the newest waiter of its most numerous kind, so no kind can shut another out.
void LeaseQueue::TurnAwayIfFull(std::list<Waiter*>::iterator arrived) {
  auto loser = arrived;
  if (!shares_.IsPastQueueShare((*arrived)->record)) {
    if (waiting() <= config_.pool.max_waiters) return;
    for (auto other = arrived; other != waiters_.begin();) {
      if (shares_.Crowds((*--other)->record, (*loser)->record)) loser = other;
    }
  }
  Waiter& waiter = **loser;
  Dequeue(loser);
  waiter.refusal = Exhausted(waiter.record, "The queue is full.");
  waiter.call.wakeup().Notify();
}

// Stops a step that has borrowed the last connection for too long, if `waiter` has no other to hope
// for. Returns when to ask again.
TimePoint LeaseQueue::ReclaimForShortCall(const Waiter& waiter, TimePoint now) {
  if (waiter.record.kind != LeaseKind::kBrief || waiter.record.origin.own || gate_ != Gate::kOpen)
    return kNever;
  const LeaseRecord* loan = nullptr;
  for (const SlotPtr& slot : pool_.slots()) {
    const LeaseRecord& record = slot->record;
    if (slot->state != Slot::State::kLeased || record.kind == LeaseKind::kBrief) return kNever;
    if (record.borrower != nullptr) loan = &record;
  }
  if (loan == nullptr || !Eligible(waiter) || (pool_.Missing() > 0 && !pool_.shortage()))
    return kNever;
  if (now < loan->since + kLoanTime) return loan->since + kLoanTime;
  loan->borrower->Reclaim(Transient(
      v1::FAILURE_CODE_POOL_EXHAUSTED,
      fmt::format("For over {} the session had the connection that is kept for short calls, and "
                  "one of them needed it. Sessions, transactions and streams hold all the others.",
                  FormatDuration(kLoanTime)),
      "Try again when one of those has ended, or raise POOL_MAX_SIZE.", kLoanTime));
  return kNever;
}

// Each refusal brings the next probe forward.
void LeaseQueue::Admit(Waiter& waiter, TimePoint now) {
  if (gate_ != Gate::kOpen) return;
  const Breaker::Admission admission = health_.Admit(now);
  waiter.admitted = admission != Breaker::Admission::kRefused;
  waiter.record.trial = admission == Breaker::Admission::kTrial;
  if (!waiter.admitted) pool_.demand_changed().Notify();
}

void LeaseQueue::SetGate(Gate gate) {
  gate_ = gate;
  // The database may need a moment after a pause, and these have waited for it already.
  for (Waiter* waiter : waiters_) {
    if (gate == Gate::kOpen && !std::exchange(waiter->patient, true)) --impatient_;
    waiter->counted_from = pool_.Now();
    waiter->call.wakeup().Notify();
  }
  Dispatch();
}

std::optional<Failure> LeaseQueue::Overdue(Waiter& waiter, TimePoint now,
                                           TimePoint& look_again) const {
  if (waiter.call.interruption()) return waiter.call.InterruptionFailure();
  if (gate_ == Gate::kShut) return ShuttingDown();
  const TimePoint stop = waiter.budget.stop();
  if (gate_ == Gate::kHeld) {
    look_again = stop;
    if (now < stop) return std::nullopt;
    return Transient(
        v1::FAILURE_CODE_POOL_EXHAUSTED,
        fmt::format("The service is paused, and the wait ran past {}.", waiter.budget.Describe()),
        "Try again shortly, or allow more time than a pause takes.", config_.health.probe_interval);
  }
  const std::optional<Shortage>& shortage = pool_.shortage();
  if (pool_.size() == 0 && shortage && shortage->error.login_refused) {
    return Unreachable(shortage->error.cause);
  }
  if (!waiter.patient || (pool_.size() > 0 && waiter.admitted))
    return OverdueInQueue(waiter, now, look_again);
  waiter.counted_from = now;
  look_again = std::min(stop, now + config_.health.probe_interval);
  if (now < stop) return std::nullopt;
  return pool_.size() > 0 ? CircuitOpen(now) : NoConnection(waiter.budget.Describe());
}

std::optional<Failure> LeaseQueue::OverdueInQueue(const Waiter& waiter, TimePoint now,
                                                  TimePoint& look_again) const {
  // An attempt can take much longer than this: libpq tries each address in turn.
  const Duration connect_limit = config_.database.connect_timeout * 5 / 4;
  const TimePoint unreachable_at =
      pool_.size() == 0 ? std::max(waiter.record.since, pool_.connect_wait_began()) + connect_limit
                        : kNever;
  if (now >= unreachable_at) {
    return Unreachable("no connection opened in " + FormatDuration(connect_limit));
  }
  const TimePoint queue_limit = waiter.counted_from + config_.pool.timeout;
  look_again = std::min({unreachable_at, queue_limit, waiter.budget.stop()});
  if (now < look_again) return std::nullopt;

  const std::string limit = now >= queue_limit
                                ? "POOL_TIMEOUT (" + FormatDuration(config_.pool.timeout) + ")"
                                : waiter.budget.Describe();
  if (pool_.size() > pool_.checking())
    return Exhausted(waiter.record, fmt::format("The wait ran past {}.", limit));
  return NoConnection(limit);
}

Failure LeaseQueue::NoConnection(const std::string& limit) const {
  if (const std::optional<Shortage>& shortage = pool_.shortage())
    return Unreachable(shortage->error.cause);
  return Transient(
      v1::FAILURE_CODE_TIMEOUT,
      fmt::format("The wait for the database to accept a connection ran past {}.", limit),
      "Allow more time, and check that the database is reachable.");
}

bool LeaseQueue::Eligible(const Waiter& waiter) const {
  if (!waiter.admitted && health_.breaker().half_open_at() != kNever) return false;
  if (waiter.terms.wants_writable && pool_.seeking_writable()) return false;
  return shares_.HasRoom(waiter.record);
}

void LeaseQueue::Dispatch() {
  const TimePoint now = pool_.Now();
  for (auto next = waiters_.begin();
       gate_ == Gate::kOpen && next != waiters_.end() && !pool_.idle().empty();) {
    const auto position = next++;
    Waiter& waiter = **position;
    if (!Eligible(waiter)) continue;
    const SlotPtr slot = pool_.TakeVerified(now);
    if (slot == nullptr) break;
    Dequeue(position);
    Grant(waiter, slot, now);
  }
  // Waiters keep their places while connections that sat idle for long are validated for them.
  pool_.ValidateIdle(Servable(), now);
  Publish();
}

void LeaseQueue::Grant(Waiter& waiter, const SlotPtr& slot, TimePoint now) {
  const Duration waited = now - waiter.record.since;
  slot->state = Slot::State::kLeased;
  slot->connection->set_listener(&waiter.call.wakeup());
  LeaseRecord& record = slot->record = std::move(waiter.record);
  record.since = now;
  record.orphaned_at = waiter.budget.end() + kOrphanGrace;
  if (waiter.terms.leak_limit) {
    record.leaked_at = now + *waiter.terms.leak_limit;
  } else {
    record.leaked_at = std::max(now + config_.pool.leak_detection_timeout,
                                waiter.budget.requested() ? waiter.budget.end() : kLongAgo);
    record.leaks_only_by_waiting = record.kind != LeaseKind::kBrief;
  }
  if (!config_.pool.enable_leak_detection) record.leaked_at = kNever;
  pool_.schedule_changed().NotifyBy(std::min(record.leaked_at, record.orphaned_at));
  if (record.kind == LeaseKind::kStep && shares_.LongShareIsTaken()) {
    record.borrower = &waiter.call;
    WakeShortCalls();
  }
  shares_.AddLeases(record, 1);
  pool_.SetLongLeases(shares_.long_leases());

  stats_.Update([&](Snapshot& snapshot) {
    snapshot.pool.acquisitions.Observe(waited);
    snapshot.pool.peak_wait = std::max(snapshot.pool.peak_wait, waited);
  });
  if (log_.debugging()) {
    log_.About(record.origin, LogLevel::kDebug, "connection_acquired", "Lent a connection",
               {{"connection", slot->connection->id()}, {"waited_seconds", waited}});
  }
  waiter.granted = slot;
  waiter.call.wakeup().Notify();
}

// So that they look again at whether to reclaim a borrowed connection.
void LeaseQueue::WakeShortCalls() {
  if (shares_.long_leases() == 0) return;
  for (Waiter* waiter : waiters_) {
    if (waiter->record.kind == LeaseKind::kBrief) waiter->call.wakeup().Notify();
  }
}

void LeaseQueue::Dequeue(std::list<Waiter*>::iterator position) {
  shares_.AddWaiters((*position)->record, -1);
  impatient_ -= (*position)->patient ? 0 : 1;
  waiters_.erase(position);
}

void LeaseQueue::OnPoolEvent(Pool::Event event) {
  if (event == Pool::Event::kEmptied) {
    for (Waiter* waiter : waiters_) waiter->call.wakeup().Notify();  // their limit has changed
    return;
  }
  if (event == Pool::Event::kConnectFailed) WakeShortCalls();
  const std::optional<Shortage>& shortage = pool_.shortage();
  const bool unreachable = event == Pool::Event::kConnectFailed && pool_.size() == 0;
  for (auto next = waiters_.begin();
       unreachable && shortage && gate_ == Gate::kOpen && next != waiters_.end();) {
    const auto position = next++;
    Waiter& waiter = **position;
    if (waiter.patient && !shortage->error.login_refused) continue;
    waiter.refusal = Unreachable(shortage->error.cause);
    waiter.call.wakeup().Notify();
    Dequeue(position);
  }
  Dispatch();
}

void LeaseQueue::Prolong(LeaseRecord& record) {
  shares_.AddLeases(record, -1);
  record.kind = LeaseKind::kSession;
  shares_.AddLeases(record, 1);
  Dispatch();
}

void LeaseQueue::Release(const SlotPtr& slot) {
  PooledConnection& connection = *slot->connection;
  connection.set_listener(nullptr);
  slot->used_at = pool_.Now();
  shares_.AddLeases(slot->record, -1);
  if (Call* borrower = std::exchange(slot->record.borrower, nullptr))
    borrower->Reclaim(std::nullopt);
  pool_.SetLongLeases(shares_.long_leases());
  stats_.Update([](Snapshot& snapshot) { ++snapshot.pool.releases; });
  if (log_.debugging()) {
    log_.About(
        slot->record.origin, LogLevel::kDebug, "connection_released", "Took a connection back",
        {{"connection", connection.id()}, {"held_seconds", slot->used_at - slot->record.since}});
  }
  pool_.Return(slot);
}

void LeaseQueue::Publish() {
  if (waiters_.empty()) {
    queued_since_ = kNever;
  } else if (queued_since_ == kNever) {
    queued_since_ = pool_.Now();
    pool_.schedule_changed().NotifyBy(queued_since_ + config_.pool.queue_warning_time);
  }
  pool_.SetDemand({.waiting = waiting(),
                   .servable = Servable(),
                   .impatient = gate_ == Gate::kOpen ? impatient_ : 0,
                   .least_size = gate_ == Gate::kOpen ? shares_.SizeForLongWork() : 0});
}

Failure LeaseQueue::Exhausted(const LeaseRecord& record, std::string_view why) const {
  const std::optional<Shortage>& shortage = pool_.shortage();
  std::string holders = fmt::format("All {} connections are busy", pool_.size());
  if (!shares_.HasRoom(record)) holders = shares_.DescribeLimit(record);
  if (gate_ != Gate::kOpen) holders = "The service is paused";
  std::string message = fmt::format("{} ({} waiting). {}", holders, waiting(), why);
  if (shortage) message += " More cannot be opened: " + shortage->error.cause + ".";
  std::string advice =
      "Try again shortly. If it persists, find the slow calls or raise POOL_MAX_SIZE.";
  std::map<std::string_view, int> pins;
  bool avoidable = false;
  for (const SlotPtr& slot : pool_.slots()) {
    if (slot->state != Slot::State::kLeased) continue;
    for (const std::string_view reason : slot->record.pins.names) ++pins[reason];
    avoidable |= slot->record.pins.avoidable;
  }
  for (const auto& [reason, count] : pins) {
    message +=
        fmt::format("{} {} ({})", reason == pins.begin()->first ? " Sessions are pinned by" : ",",
                    reason, count);
  }
  if (!pins.empty()) message += ".";
  if (avoidable) advice += " With pinning set to when_needed, fewer sessions would be pinned.";
  return Transient(v1::FAILURE_CODE_POOL_EXHAUSTED, std::move(message), std::move(advice), 100ms);
}

Failure LeaseQueue::Unreachable(std::string_view cause) const {
  const std::optional<Shortage>& shortage = pool_.shortage();
  return Transient(v1::FAILURE_CODE_CONNECTION_FAILED,
                   fmt::format("Cannot connect to the database: {}.", cause),
                   shortage && shortage->error.login_refused
                       ? "Check pgkeel's database name, user and password, and pg_hba.conf."
                       : "Try again shortly. If it persists, check the database and the network.",
                   RetryDelay(pool_.Now()));
}

Failure LeaseQueue::CircuitOpen(TimePoint now) const {
  return Transient(v1::FAILURE_CODE_CIRCUIT_OPEN,
                   "The database has been failing, so the call was not tried. The last error: " +
                       health_.last_error() + ".",
                   "Try again shortly; pgkeel is probing the database.", RetryDelay(now));
}

// A refused caller brings the next probe forward, so the breaker's own 30 s would be poor advice.
Duration LeaseQueue::RetryDelay(TimePoint now) const {
  const std::optional<Shortage>& shortage = pool_.shortage();
  const bool waits_for_backoff = shortage && shortage->error.login_refused;
  return std::max<Duration>(config_.health.probe_interval,
                            waits_for_backoff ? shortage->retry_at - now : 0s);
}

}  // namespace pgkeel
