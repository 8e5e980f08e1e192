// Feeds evidence about the database to the lifecycle and the breaker, and logs and publishes
// what they make of it. `open` is the number of connections in the pool.
#ifndef PGKEEL_SERVER_POOL_HEALTH_HEALTH_TRACKER_H_
#define PGKEEL_SERVER_POOL_HEALTH_HEALTH_TRACKER_H_

#include <functional>
#include <optional>
#include <string>

#include "server/policy/breaker.h"
#include "server/policy/lifecycle.h"
#include "server/runtime/loop.h"
#include "server/telemetry/log.h"
#include "server/telemetry/shared_stats.h"

namespace pgkeel {

class HealthTracker {
 public:
  HealthTracker(Loop& loop, const Config& config, SharedStats& stats, Log& log);

  const Lifecycle& lifecycle() const { return lifecycle_; }
  const Breaker& breaker() const { return breaker_; }
  const std::string& last_error() const { return last_error_; }

  // Notified when the state or the circuit changes, and when a caller is turned away.
  Wakeup& changed() { return changed_; }
  void OnStateChange(std::function<void(v1::LifecycleState)> callback) {
    on_state_change_ = std::move(callback);
  }

  Breaker::Admission Admit(TimePoint now);
  void EndTrial() { breaker_.EndTrial(); }
  TimePoint turned_away_at() const { return turned_away_at_; }

  void Answered(int open, bool to_a_call);  // or else to a connect or a ping
  void Failed(const std::string& cause);
  // While other connections work this is a shortage, not an outage, and the breaker ignores it.
  void ConnectFailed(int open, const std::string& cause);
  void AdaptiveLimitFired();

  void Reconfigure() { lifecycle_.set_min_connections(config_.pool.min_size); }
  void Started(int open);
  void ShutDown(std::string_view cause);
  void Terminate();

  // Publishes what time alone has changed.
  void Publish(TimePoint now);

 private:
  void RecordFailure(TimePoint now, const std::string& cause, bool counts);
  void PublishState(TimePoint now);

  const Loop& loop_;
  const Config& config_;
  SharedStats& stats_;
  Log& log_;
  Lifecycle lifecycle_;
  Breaker breaker_;
  Wakeup changed_;
  std::function<void(v1::LifecycleState)> on_state_change_;
  v1::LifecycleState published_state_ = v1::LIFECYCLE_STATE_INITIALIZING;
  v1::CircuitState published_circuit_ = v1::CIRCUIT_STATE_CLOSED;
  std::optional<TimePoint> last_success_;
  std::optional<TimePoint> unwell_since_;  // turned unhealthy, and has not been healthy since
  TimePoint turned_away_at_ = kLongAgo;
  std::string last_error_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_HEALTH_HEALTH_TRACKER_H_
