#include "server/policy/schedule.h"

#include <algorithm>

namespace pgkeel {
namespace {

Duration Jitter(Duration time, double chance) {
  return std::chrono::round<Duration>(time * (1 - chance / 5));
}

}  // namespace

Duration ReconnectDelay(const HealthConfig& config, int failed_attempts, double chance) {
  Duration delay = config.reconnect_min_delay;
  for (int i = 1; i < failed_attempts && delay < config.reconnect_max_delay; ++i) delay *= 2;
  return Jitter(std::min(delay, config.reconnect_max_delay), chance);
}

Duration ConnectionLifetime(const PoolConfig& config, double chance) {
  return Jitter(config.max_connection_lifetime, chance);
}

Duration PingInterval(const HealthConfig& config, const PingContext& context) {
  if (context.circuit == v1::CIRCUIT_STATE_HALF_OPEN) return 0s;
  if (context.circuit == v1::CIRCUIT_STATE_OPEN) {
    return context.callers_turned_away ? config.probe_interval : config.degraded_check_interval;
  }
  switch (context.state) {
    case v1::LIFECYCLE_STATE_RECOVERING:
      // With enough successes, only connections are missing, and more pings would not bring them.
      return context.consecutive_successes < config.success_threshold ? 0s : config.probe_interval;
    case v1::LIFECYCLE_STATE_UNHEALTHY:
      return config.probe_interval;
    case v1::LIFECYCLE_STATE_DEGRADED:
      return config.degraded_check_interval;
    default:
      return config.check_interval;
  }
}

}  // namespace pgkeel
