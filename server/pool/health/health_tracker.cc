#include "server/pool/health/health_tracker.h"

#include <fmt/core.h>

#include <utility>

namespace pgkeel {
namespace {

constexpr std::size_t kKeptChanges = 20;
constexpr std::size_t kKeptEvents = 10000;  // failures and outages; it bounds a flapping database

template <typename T>
void Append(std::deque<T>& recent, T item, std::size_t limit) {
  recent.push_back(std::move(item));
  if (recent.size() > limit) recent.pop_front();
}

}  // namespace

HealthTracker::HealthTracker(Loop& loop, const Config& config, SharedStats& stats, Log& log)
    : loop_(loop),
      config_(config),
      stats_(stats),
      log_(log),
      lifecycle_(config.health, config.pool.min_size),
      breaker_(config.breaker),
      changed_(loop) {
  Publish(loop_.Now());
}

Breaker::Admission HealthTracker::Admit(TimePoint now) {
  const Breaker::Admission admission = breaker_.Admit(now);
  if (admission == Breaker::Admission::kRefused) {
    turned_away_at_ = now;
    changed_.Notify();
  }
  return admission;
}

void HealthTracker::Answered(int open, bool to_a_call) {
  const TimePoint now = loop_.Now();
  last_success_ = now;
  lifecycle_.Succeeded(open);
  to_a_call ? breaker_.RecordSuccess(now) : breaker_.RecordProbeSuccess(now);
  Publish(now);
}

void HealthTracker::Failed(const std::string& cause) {
  lifecycle_.Failed(cause);
  RecordFailure(loop_.Now(), cause, /*counts=*/true);
}

void HealthTracker::ConnectFailed(int open, const std::string& cause) {
  lifecycle_.ConnectFailed(open, cause);
  RecordFailure(loop_.Now(), cause, /*counts=*/open == 0);
}

void HealthTracker::AdaptiveLimitFired() {
  if (!config_.breaker.count_adaptive_timeouts) return;
  RecordFailure(loop_.Now(), "a call ran past the adaptive limit", /*counts=*/true);
}

void HealthTracker::Started(int open) {
  const TimePoint now = loop_.Now();
  lifecycle_.Started(open, last_error_);
  stats_.Update([&](Snapshot& snapshot) { snapshot.health.started = now; });
  Publish(now);
}

void HealthTracker::ShutDown(std::string_view cause) {
  lifecycle_.ShutDown(cause);
  Publish(loop_.Now());
}

void HealthTracker::Terminate() {
  lifecycle_.Terminate();
  Publish(loop_.Now());
}

void HealthTracker::RecordFailure(TimePoint now, const std::string& cause, bool counts) {
  last_error_ = cause;
  // Shutdown overrides the other tiers: the calls that remain are not to be refused.
  if (counts && lifecycle_.state() != v1::LIFECYCLE_STATE_SHUTTING_DOWN) {
    breaker_.RecordFailure(now);
  }
  stats_.Update([&](Snapshot& snapshot) {
    HealthFigures& health = snapshot.health;
    health.last_failure = now;
    health.last_error = cause;
    std::erase_if(health.failure_expiries, [&](TimePoint expiry) { return expiry <= now; });
    if (counts) Append(health.failure_expiries, now + config_.breaker.window, kKeptEvents);
  });
  Publish(now);
}

void HealthTracker::Publish(TimePoint now) {
  const v1::CircuitState circuit = breaker_.State(now);
  const bool circuit_changed = std::exchange(published_circuit_, circuit) != circuit;
  stats_.Update([&](Snapshot& snapshot) {
    HealthFigures& health = snapshot.health;
    health.circuit = circuit;
    if (circuit_changed && circuit == v1::CIRCUIT_STATE_OPEN) ++health.circuit_openings;
    health.consecutive_failures = lifecycle_.consecutive_failures();
    health.last_success = last_success_;
    if (lifecycle_.state() == health.state) health.reason = lifecycle_.reason();
  });
  if (circuit_changed) {
    if (circuit == v1::CIRCUIT_STATE_OPEN) {
      log_.Warn("circuit_changed", "The circuit is open: " + last_error_, {{"circuit", "open"}});
    } else {
      const std::string name = Name(circuit);
      log_.Info("circuit_changed", fmt::format("The circuit is {}", name), {{"circuit", name}});
    }
    changed_.Notify();
  }
  if (lifecycle_.state() != published_state_) PublishState(now);
}

void HealthTracker::PublishState(TimePoint now) {
  const v1::LifecycleState state = lifecycle_.state();
  const v1::LifecycleState previous = std::exchange(published_state_, state);
  if (on_state_change_) on_state_change_(state);
  stats_.Update([&](Snapshot& snapshot) {
    HealthFigures& health = snapshot.health;
    health.state = state;
    health.reason = lifecycle_.reason();
    Append(health.changes, {now, previous, state, lifecycle_.reason()}, kKeptChanges);
    if (previous == v1::LIFECYCLE_STATE_UNHEALTHY) health.outages.back().end = now;
    std::erase_if(health.outages, [&](const Outage& outage) { return outage.end < now - 1h; });
    if (state == v1::LIFECYCLE_STATE_UNHEALTHY) {
      Append(health.outages, {.start = now}, kKeptEvents);
      if (!unwell_since_) unwell_since_ = now;
    } else if (state == v1::LIFECYCLE_STATE_HEALTHY && unwell_since_) {
      health.recoveries.Observe(now - *unwell_since_);
      unwell_since_.reset();
    }
  });

  const std::string from = Name(previous);
  const std::string to = Name(state);
  const std::string message = fmt::format("Now {}: {}", to, lifecycle_.reason());
  const Log::Fields fields = {{"from", from}, {"to", to}};
  if (state == v1::LIFECYCLE_STATE_UNHEALTHY) {
    log_.Error("state_changed", message, fields);
  } else if (state == v1::LIFECYCLE_STATE_DEGRADED) {
    log_.Warn("state_changed", message, fields);
  } else {
    log_.Info("state_changed", message, fields);
  }
  changed_.Notify();
}

}  // namespace pgkeel
