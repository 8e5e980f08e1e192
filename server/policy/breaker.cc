#include "server/policy/breaker.h"

#include <utility>

namespace pgkeel {

v1::CircuitState Breaker::State(TimePoint now) const {
  if (half_open_at_ == kNever) return v1::CIRCUIT_STATE_CLOSED;
  return now < half_open_at_ ? v1::CIRCUIT_STATE_OPEN : v1::CIRCUIT_STATE_HALF_OPEN;
}

Breaker::Admission Breaker::Admit(TimePoint now) {
  const v1::CircuitState state = State(now);
  if (state == v1::CIRCUIT_STATE_CLOSED) return Admission::kAllowed;
  if (state == v1::CIRCUIT_STATE_OPEN || trial_running_) return Admission::kRefused;
  trial_running_ = true;
  return Admission::kTrial;
}

void Breaker::RecordFailure(TimePoint now) {
  const v1::CircuitState state = State(now);
  if (state == v1::CIRCUIT_STATE_OPEN) return;
  if (state == v1::CIRCUIT_STATE_CLOSED) {
    while (!failures_.empty() && failures_.front() + config_.window <= now) failures_.pop_front();
    failures_.push_back(now);
    if (std::cmp_less(failures_.size(), config_.failure_threshold)) return;
  }
  failures_.clear();
  successes_ = 0;
  half_open_at_ = now + config_.open_time;
}

void Breaker::RecordSuccess(TimePoint now) {
  if (State(now) != v1::CIRCUIT_STATE_HALF_OPEN) return;
  if (++successes_ >= config_.success_threshold) half_open_at_ = kNever;
}

void Breaker::RecordProbeSuccess(TimePoint now) {
  if (State(now) == v1::CIRCUIT_STATE_OPEN) {
    half_open_at_ = now;
  } else {
    RecordSuccess(now);
  }
}

}  // namespace pgkeel
