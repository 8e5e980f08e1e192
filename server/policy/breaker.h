// The circuit breaker. It hears only evidence about the database, never about a caller's SQL.
#ifndef PGKEEL_SERVER_POLICY_BREAKER_H_
#define PGKEEL_SERVER_POLICY_BREAKER_H_

#include <cstdint>
#include <deque>

#include "pgkeel/v1/state.pb.h"
#include "server/config/config.h"
#include "server/runtime/clock.h"

namespace pgkeel {

class Breaker {
 public:
  enum class Admission : std::uint8_t { kAllowed, kTrial, kRefused };

  explicit Breaker(const BreakerConfig& config) : config_(config) {}

  v1::CircuitState State(TimePoint now) const;
  TimePoint half_open_at() const { return half_open_at_; }  // kNever while closed

  // After kTrial, nobody else is admitted to a half-open circuit until EndTrial.
  Admission Admit(TimePoint now);
  void EndTrial() { trial_running_ = false; }

  void RecordFailure(TimePoint now);
  // A call that was answered. One that began before the circuit opened says too little to end it.
  void RecordSuccess(TimePoint now);
  // A ping or a connect that worked.
  void RecordProbeSuccess(TimePoint now);

 private:
  BreakerConfig config_;
  std::deque<TimePoint> failures_;  // within the window, while closed
  TimePoint half_open_at_ = kNever;
  int successes_ = 0;
  bool trial_running_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POLICY_BREAKER_H_
