// The queue: who gets a connection, and what the rest are told.
#include "server/pool/pool.h"

#include <fmt/core.h>

#include <algorithm>

#include "text/duration.h"

namespace pgkeel {
namespace {

// By then every timer of a call has long fired, so nothing legitimate holds its lease.
constexpr Duration kOrphanGrace = 5s;

}  // namespace

Pool::Pool(Loop& loop, const Config& config, Vitals& vitals, Board& board, Log& log)
    : loop_(loop),
      config_(config),
      vitals_(vitals),
      board_(board),
      log_(log),
      demand_changed_(loop),
      schedule_changed_(loop),
      shares_(config) {
  board_.Update([&](Snapshot& snapshot) {
    snapshot.pool.min = config.pool.min_size;
    snapshot.pool.max = config.pool.max_size;
  });
}

Task<Fallible<Lease>> Pool::Acquire(Call& call, const Budget& budget, const LeaseTerms& terms,
                                    std::source_location where) {
  const TimePoint arrival = Clock::now();
  const Breaker::Admission admission = vitals_.Admit(arrival);
  if (admission == Breaker::Admission::kRefused) {
    demand_changed_.Notify();
    co_return CircuitOpen(arrival);
  }
  Waiter waiter{.call = call, .budget = budget, .terms = terms};
  waiter.loan = {.origin = call.origin(),
                 .fingerprint = terms.fingerprint,
                 .where = where,
                 .long_lived = terms.long_lived,
                 .trial = admission == Breaker::Admission::kTrial,
                 .since = arrival};
  const auto position = waiters_.insert(waiters_.end(), &waiter);
  shares_.AddWaiters(waiter.loan, 1);
  Dispatch();

  if (waiter.granted == nullptr && shares_.QueueOverflows(waiter.loan)) {
    Dequeue(position);
    waiter.refusal = Exhausted(waiter.loan, "The queue is full.");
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
  if (waiter.loan.trial) vitals_.EndTrial();
  Publish();
  co_return *std::move(waiter.refusal);
}

std::optional<Failure> Pool::Overdue(const Waiter& waiter, TimePoint now,
                                     TimePoint& look_again) const {
  if (waiter.call.interruption()) return waiter.call.InterruptionFailure();
  if (slots_.empty() && shortage_ && shortage_->error.login_refused) {
    return Unreachable(shortage_->error.cause);
  }
  // An attempt can take much longer than this: libpq tries each address in turn.
  const Duration connect_limit = config_.database.connect_timeout * 5 / 4;
  const TimePoint unreachable_at =
      slots_.empty() ? std::max(waiter.loan.since, connect_wait_began_) + connect_limit : kNever;
  if (now >= unreachable_at) {
    return Unreachable("no connection opened in " + FormatDuration(connect_limit));
  }
  const TimePoint queue_limit = waiter.loan.since + config_.pool.timeout;
  look_again = std::min({unreachable_at, queue_limit, waiter.budget.stop()});
  if (now < look_again) return std::nullopt;

  const std::string limit = now >= queue_limit
                                ? "POOL_TIMEOUT (" + FormatDuration(config_.pool.timeout) + ")"
                                : waiter.budget.Describe();
  if (size() > checking_)
    return Exhausted(waiter.loan, fmt::format("The wait ran past {}.", limit));
  if (shortage_) return Unreachable(shortage_->error.cause);
  return Transient(
      v1::FAILURE_CODE_TIMEOUT,
      fmt::format("The wait for the database to accept a connection ran past {}.", limit),
      "Allow more time, and check that the database is reachable.");
}

bool Pool::Eligible(const Waiter& waiter) const {
  if (waiter.terms.wants_writable && seeking_writable_) return false;
  return shares_.HasRoom(waiter.loan);
}

void Pool::Dispatch() {
  const TimePoint now = Clock::now();
  for (auto next = waiters_.begin(); next != waiters_.end() && !idle_.empty();) {
    const auto position = next++;
    Waiter& waiter = **position;
    if (!Eligible(waiter)) continue;
    const SlotPtr slot = TakeVerified(now);
    if (slot == nullptr) break;
    Dequeue(position);
    Grant(waiter, slot, now);
  }
  // Waiters keep their places while connections that sat idle for long are validated for them.
  const TimePoint verified_after = now - config_.pool.validation_idle_time;
  while (!idle_.empty() && idle_.back()->verified_at < verified_after &&
         checking_ < shares_.Servable()) {
    const SlotPtr slot = idle_.back();
    BeginCheck(slot);
    loop_.Spawn(Validate(slot, /*is_evidence=*/true));
  }
  Publish();
}

SlotPtr Pool::TakeVerified(TimePoint now) {
  for (auto newest = idle_.rbegin(); newest != idle_.rend(); ++newest) {
    SlotPtr slot = *newest;
    // The slack lets a connection that was validated a moment ago pass even a limit of zero.
    if (now - slot->verified_at > config_.pool.validation_idle_time + 10ms) continue;
    // The loop may not have heard yet that the server hung up. The Keeper removes such a one.
    slot->connection->pipeline().Probe();
    if (slot->connection->pipeline().breakage()) continue;
    idle_.erase(std::next(newest).base());
    return slot;
  }
  return nullptr;
}

void Pool::Grant(Waiter& waiter, const SlotPtr& slot, TimePoint now) {
  const Duration waited = now - waiter.loan.since;
  slot->state = Slot::State::kLeased;
  slot->connection->pipeline().set_listener(&waiter.call.wakeup());
  Loan& loan = slot->loan = std::move(waiter.loan);
  loan.since = now;
  loan.orphaned_at = waiter.budget.end() + kOrphanGrace;
  if (waiter.terms.leak_limit) {
    loan.leaked_at = now + *waiter.terms.leak_limit;
  } else {
    loan.leaked_at = std::max(now + config_.pool.leak_detection_timeout,
                              waiter.budget.requested() ? waiter.budget.end() : kLongAgo);
    loan.leaks_only_by_waiting = loan.long_lived;
  }
  if (!config_.pool.enable_leak_detection) loan.leaked_at = kNever;
  schedule_changed_.NotifyBy(std::min(loan.leaked_at, loan.orphaned_at));
  shares_.AddLeases(loan, 1);

  board_.Update([&](Snapshot& snapshot) {
    snapshot.pool.acquisitions.Observe(waited);
    snapshot.pool.peak_wait = std::max(snapshot.pool.peak_wait, waited);
  });
  if (log_.debugging()) {
    log_.Debug("connection_acquired", "Lent a connection",
               {{"connection", slot->connection->id()},
                {"request", loan.origin.request_id},
                {"waited_seconds", waited}});
  }
  waiter.granted = slot;
  waiter.call.wakeup().Notify();
}

void Pool::Dequeue(std::list<Waiter*>::iterator position) {
  shares_.AddWaiters((*position)->loan, -1);
  waiters_.erase(position);
}

int Pool::Missing() const {
  const int in_use = size() - static_cast<int>(idle_.size()) - checking_;
  // An open circuit needs a connection to probe with.
  const bool probing = vitals_.breaker().half_open_at() != kNever;
  const int wanted = std::max(
      {config_.pool.min_size, refill_to_, in_use + std::max(shares_.Servable(), probing ? 1 : 0)});
  return std::max(std::min(wanted, config_.pool.max_size) - size(), 0);
}

void Pool::SetShortage(std::optional<Shortage> shortage) {
  shortage_ = std::move(shortage);
  schedule_changed_.Notify();
  if (!shortage_) return;
  refill_to_ = 0;
  seeking_writable_ = false;
  while (slots_.empty() && !waiters_.empty()) {
    waiters_.front()->refusal = Unreachable(shortage_->error.cause);
    waiters_.front()->call.wakeup().Notify();
    Dequeue(waiters_.begin());
  }
  Dispatch();
}

void Pool::Publish() {
  if (waiters_.empty()) {
    queued_since_ = kNever;
  } else if (queued_since_ == kNever) {
    queued_since_ = Clock::now();
    schedule_changed_.NotifyBy(queued_since_ + config_.pool.queue_warning_time);
  }
  if (Missing() > 0) demand_changed_.Notify();
  board_.Update([this](Snapshot& snapshot) {
    PoolFigures& pool = snapshot.pool;
    pool.idle = static_cast<int>(idle_.size());
    pool.active = size() - pool.idle;
    pool.peak_active = std::max(pool.peak_active, pool.active - checking_);
    pool.waiting = waiting();
  });
}

Failure Pool::Exhausted(const Loan& loan, std::string_view why) const {
  const std::string holders = shares_.HasRoom(loan)
                                  ? fmt::format("All {} connections are busy", size())
                                  : shares_.DescribeLimit(loan);
  std::string message = fmt::format("{} ({} waiting). {}", holders, waiting(), why);
  if (shortage_) message += " More cannot be opened: " + shortage_->error.cause + ".";
  return Transient(v1::FAILURE_CODE_POOL_EXHAUSTED, std::move(message),
                   "Try again shortly. If it persists, find the slow calls or raise POOL_MAX_SIZE.",
                   100ms);
}

Failure Pool::Unreachable(std::string_view cause) const {
  return Transient(v1::FAILURE_CODE_CONNECTION_FAILED,
                   fmt::format("Cannot connect to the database: {}.", cause),
                   shortage_ && shortage_->error.login_refused
                       ? "Check pgkeel's database name, user and password, and pg_hba.conf."
                       : "Try again shortly. If it persists, check the database and the network.",
                   RetryDelay(Clock::now()));
}

Failure Pool::CircuitOpen(TimePoint now) const {
  return Transient(v1::FAILURE_CODE_CIRCUIT_OPEN,
                   "The database has been failing, so the call was not tried. The last error: " +
                       vitals_.last_error() + ".",
                   "Try again shortly; pgkeel is probing the database.", RetryDelay(now));
}

// A refused caller brings the next probe forward, so the breaker's own 30 s would be poor advice.
Duration Pool::RetryDelay(TimePoint now) const {
  const bool waits_for_backoff = shortage_ && shortage_->error.login_refused;
  return std::max<Duration>(config_.health.probe_interval,
                            waits_for_backoff ? shortage_->retry_at - now : 0s);
}

}  // namespace pgkeel
