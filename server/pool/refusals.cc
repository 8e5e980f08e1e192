// When a waiter of the LeaseQueue has waited for long enough, and what it is told.
#include <fmt/core.h>

#include <algorithm>
#include <map>
#include <utility>

#include "server/pool/lease_queue.h"
#include "text/duration.h"

namespace pgkeel {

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
  // A login that was refused is tried again only when its pause is over.
  const bool is_main = waiter.terms.key.is_main();
  const std::optional<Shortage>& shortage = ShortageOf(waiter.terms.key);
  if (shortage && shortage->error.login_refused && (is_main || now < shortage->retry_at)) {
    if (std::optional<Failure> failure = LoginFailure(waiter)) return failure;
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
  if (std::optional<Failure> failure = pool_.size() > 0 ? LoginFailure(waiter) : std::nullopt)
    return failure;
  if (pool_.size() > pool_.checking())
    return Exhausted(waiter, fmt::format("The wait ran past {}.", limit));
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

std::optional<Failure> LeaseQueue::LoginFailure(const Waiter& waiter) const {
  const SlotKey& key = waiter.terms.key;
  const std::string& login = key.login;
  const std::optional<Shortage>& shortage = ShortageOf(key);
  if (!shortage || pool_.CountOf(key) > 0) return std::nullopt;
  if (login.empty()) return Unreachable(shortage->error.cause);
  return Transient(
      v1::FAILURE_CODE_CONNECTION_FAILED,
      fmt::format("The caller's login {} cannot connect: {}.", login, shortage->error.cause),
      "Check its entry in PGKEEL_CALLERS_FILE, the role's password and CONNECTION LIMIT, and "
      "pg_hba.conf.",
      std::max<Duration>(shortage->retry_at - pool_.Now(), config_.health.probe_interval));
}

Failure LeaseQueue::Exhausted(const Waiter& waiter, std::string_view why) const {
  const SlotKey& key = waiter.terms.key;
  const std::string& login = key.login;
  const std::optional<Shortage>& shortage = ShortageOf(key);
  std::string holders = shares_.Describe(shares_.LimitOn(waiter.record, waiter.share, pool_.size()),
                                         waiter.share, pool_.size());
  if (shortage && !login.empty())
    holders = fmt::format("All {} connections of the login {} are busy", pool_.CountOf(key), login);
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
