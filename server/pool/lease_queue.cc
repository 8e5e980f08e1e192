#include "server/pool/lease_queue.h"

#include <fmt/core.h>

#include <algorithm>

#include "text/duration.h"

namespace pgkeel {

LeaseQueue::LeaseQueue(const Config& config, Pool& pool, HealthTracker& health, SharedStats& stats,
                       Log& log)
    : config_(config), pool_(pool), health_(health), stats_(stats), log_(log), shares_(config) {
  pool_.OnEvent([this](Pool::Event event) { OnPoolEvent(event); });
}

Task<Fallible<Lease>> LeaseQueue::Acquire(Call& call, const Budget& budget, const LeaseTerms& terms,
                                          std::source_location where) {
  const TimePoint arrival = Clock::now();
  const Breaker::Admission admission = health_.Admit(arrival);
  if (admission == Breaker::Admission::kRefused) {
    pool_.demand_changed().Notify();
    co_return CircuitOpen(arrival);
  }
  Waiter waiter{.call = call, .budget = budget, .terms = terms};
  waiter.record = {.origin = call.origin(),
                   .fingerprint = terms.fingerprint,
                   .where = where,
                   .kind = terms.kind,
                   .trial = admission == Breaker::Admission::kTrial,
                   .since = arrival};
  const auto position = waiters_.insert(waiters_.end(), &waiter);
  shares_.AddWaiters(waiter.record, 1);
  Dispatch();

  if (waiter.granted == nullptr && shares_.QueueOverflows(waiter.record)) {
    Dequeue(position);
    waiter.refusal = Exhausted(waiter.record, "The queue is full.");
  }
  while (waiter.granted == nullptr && !waiter.refusal) {
    TimePoint look_again = kNever;
    waiter.refusal = Overdue(waiter, Clock::now(), look_again);
    if (waiter.refusal) {
      Dequeue(position);
    } else {
      co_await call.wakeup().WaitUntil(look_again);
    }
  }
  if (!waiter.refusal) co_return Lease(*this, std::move(waiter.granted));
  if (waiter.record.trial) health_.EndTrial();
  Publish();
  co_return *std::move(waiter.refusal);
}

std::optional<Failure> LeaseQueue::Overdue(const Waiter& waiter, TimePoint now,
                                           TimePoint& look_again) const {
  const std::optional<Shortage>& shortage = pool_.shortage();
  if (waiter.call.interruption()) return waiter.call.InterruptionFailure();
  if (pool_.size() == 0 && shortage && shortage->error.login_refused) {
    return Unreachable(shortage->error.cause);
  }
  // An attempt can take much longer than this: libpq tries each address in turn.
  const Duration connect_limit = config_.database.connect_timeout * 5 / 4;
  const TimePoint unreachable_at =
      pool_.size() == 0 ? std::max(waiter.record.since, pool_.connect_wait_began()) + connect_limit
                        : kNever;
  if (now >= unreachable_at) {
    return Unreachable("no connection opened in " + FormatDuration(connect_limit));
  }
  const TimePoint queue_limit = waiter.record.since + config_.pool.timeout;
  look_again = std::min({unreachable_at, queue_limit, waiter.budget.stop()});
  if (now < look_again) return std::nullopt;

  const std::string limit = now >= queue_limit
                                ? "POOL_TIMEOUT (" + FormatDuration(config_.pool.timeout) + ")"
                                : waiter.budget.Describe();
  if (pool_.size() > pool_.checking())
    return Exhausted(waiter.record, fmt::format("The wait ran past {}.", limit));
  if (shortage) return Unreachable(shortage->error.cause);
  return Transient(
      v1::FAILURE_CODE_TIMEOUT,
      fmt::format("The wait for the database to accept a connection ran past {}.", limit),
      "Allow more time, and check that the database is reachable.");
}

bool LeaseQueue::Eligible(const Waiter& waiter) const {
  if (waiter.terms.wants_writable && pool_.seeking_writable()) return false;
  return shares_.HasRoom(waiter.record);
}

void LeaseQueue::Dispatch() {
  const TimePoint now = Clock::now();
  for (auto next = waiters_.begin(); next != waiters_.end() && !pool_.idle().empty();) {
    const auto position = next++;
    Waiter& waiter = **position;
    if (!Eligible(waiter)) continue;
    const SlotPtr slot = pool_.TakeVerified(now);
    if (slot == nullptr) break;
    Dequeue(position);
    Grant(waiter, slot, now);
  }
  // Waiters keep their places while connections that sat idle for long are validated for them.
  pool_.ValidateIdle(shares_.Servable(), now);
  Publish();
}

void LeaseQueue::Grant(Waiter& waiter, const SlotPtr& slot, TimePoint now) {
  const Duration waited = now - waiter.record.since;
  slot->state = Slot::State::kLeased;
  slot->connection->pipeline().set_listener(&waiter.call.wakeup());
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
  shares_.AddLeases(record, 1);

  stats_.Update([&](Snapshot& snapshot) {
    snapshot.pool.acquisitions.Observe(waited);
    snapshot.pool.peak_wait = std::max(snapshot.pool.peak_wait, waited);
  });
  if (log_.debugging()) {
    log_.Debug("connection_acquired", "Lent a connection",
               {{"connection", slot->connection->id()},
                {"request", record.origin.request_id},
                {"waited_seconds", waited}});
  }
  waiter.granted = slot;
  waiter.call.wakeup().Notify();
}

void LeaseQueue::Dequeue(std::list<Waiter*>::iterator position) {
  shares_.AddWaiters((*position)->record, -1);
  waiters_.erase(position);
}

void LeaseQueue::OnPoolEvent(Pool::Event event) {
  if (event == Pool::Event::kEmptied) {
    for (Waiter* waiter : waiters_) waiter->call.wakeup().Notify();  // their limit has changed
    return;
  }
  const std::optional<Shortage>& shortage = pool_.shortage();
  while (event == Pool::Event::kConnectFailed && shortage && pool_.size() == 0 &&
         !waiters_.empty()) {
    waiters_.front()->refusal = Unreachable(shortage->error.cause);
    waiters_.front()->call.wakeup().Notify();
    Dequeue(waiters_.begin());
  }
  Dispatch();
}

void LeaseQueue::Release(const SlotPtr& slot) {
  Connection& connection = *slot->connection;
  connection.pipeline().set_listener(nullptr);
  slot->used_at = Clock::now();
  shares_.AddLeases(slot->record, -1);
  stats_.Update([](Snapshot& snapshot) { ++snapshot.pool.releases; });
  if (log_.debugging()) {
    log_.Debug("connection_released", "Took a connection back",
               {{"connection", connection.id()},
                {"request", slot->record.origin.request_id},
                {"held_seconds", slot->used_at - slot->record.since}});
  }
  pool_.Return(slot);
}

void LeaseQueue::Publish() {
  if (waiters_.empty()) {
    queued_since_ = kNever;
  } else if (queued_since_ == kNever) {
    queued_since_ = Clock::now();
    pool_.schedule_changed().NotifyBy(queued_since_ + config_.pool.queue_warning_time);
  }
  pool_.SetDemand({.waiting = waiting(), .servable = shares_.Servable()});
}

Failure LeaseQueue::Exhausted(const LeaseRecord& record, std::string_view why) const {
  const std::optional<Shortage>& shortage = pool_.shortage();
  const std::string holders = shares_.HasRoom(record)
                                  ? fmt::format("All {} connections are busy", pool_.size())
                                  : shares_.DescribeLimit(record);
  std::string message = fmt::format("{} ({} waiting). {}", holders, waiting(), why);
  if (shortage) message += " More cannot be opened: " + shortage->error.cause + ".";
  return Transient(v1::FAILURE_CODE_POOL_EXHAUSTED, std::move(message),
                   "Try again shortly. If it persists, find the slow calls or raise POOL_MAX_SIZE.",
                   100ms);
}

Failure LeaseQueue::Unreachable(std::string_view cause) const {
  const std::optional<Shortage>& shortage = pool_.shortage();
  return Transient(v1::FAILURE_CODE_CONNECTION_FAILED,
                   fmt::format("Cannot connect to the database: {}.", cause),
                   shortage && shortage->error.login_refused
                       ? "Check pgkeel's database name, user and password, and pg_hba.conf."
                       : "Try again shortly. If it persists, check the database and the network.",
                   RetryDelay(Clock::now()));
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
