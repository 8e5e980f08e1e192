// When the pool's background work is due. `chance` is a uniform random number in [0, 1).
#ifndef PGKEEL_SERVER_POLICY_SCHEDULE_H_
#define PGKEEL_SERVER_POLICY_SCHEDULE_H_

#include "pgkeel/v1/state.pb.h"
#include "server/config/config.h"

namespace pgkeel {

// The wait after the nth failed attempt in a row, from 1: doubling to a ceiling, and up to a
// fifth shorter so that replicas do not knock together.
Duration ReconnectDelay(const HealthConfig& config, int failed_attempts, double chance);

// Up to a fifth under the configured lifetime, so that connections do not expire together.
Duration ConnectionLifetime(const PoolConfig& config, double chance);

struct PingContext {
  v1::LifecycleState state;
  v1::CircuitState circuit;
  int consecutive_successes = 0;
  bool callers_turned_away = false;  // since the last ping
};

// The time from one ping of the health monitor to the next.
Duration PingInterval(const HealthConfig& config, const PingContext& context);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POLICY_SCHEDULE_H_
