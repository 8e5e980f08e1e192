// The service's state, as a function of what has happened to its connections.
#ifndef PGKEEL_SERVER_POLICY_LIFECYCLE_H_
#define PGKEEL_SERVER_POLICY_LIFECYCLE_H_

#include <string>
#include <string_view>

#include "pgkeel/v1/state.pb.h"
#include "server/config/config.h"

namespace pgkeel {

// Each event changes the state at most once. `open` is the number of usable connections.
class Lifecycle {
 public:
  Lifecycle(const HealthConfig& config, int min_connections)
      : config_(config), min_connections_(min_connections) {}

  v1::LifecycleState state() const { return state_; }
  const std::string& reason() const { return reason_; }
  int consecutive_failures() const { return failures_; }
  int consecutive_successes() const { return successes_; }

  void set_min_connections(int count) { min_connections_ = count; }

  void Started(int open, std::string_view last_error);
  void Succeeded(int open);
  // A connection was lost, stalled or failed a check.
  void Failed(std::string_view cause);
  void ConnectFailed(int open, std::string_view cause);
  void ShutDown(std::string_view cause);
  void Terminate();

 private:
  bool Running() const;
  void Enter(v1::LifecycleState state, std::string reason);

  HealthConfig config_;
  int min_connections_;
  v1::LifecycleState state_ = v1::LIFECYCLE_STATE_INITIALIZING;
  std::string reason_ = "opening the first connections";
  int failures_ = 0;
  int successes_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POLICY_LIFECYCLE_H_
