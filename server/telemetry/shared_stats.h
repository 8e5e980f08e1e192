// What the loop publishes about itself. Health, Stats and the metrics all read this one record,
// from other threads, so they agree with each other and never wait for the loop.
#ifndef PGKEEL_SERVER_TELEMETRY_SHARED_STATS_H_
#define PGKEEL_SERVER_TELEMETRY_SHARED_STATS_H_

#include <algorithm>
#include <array>
#include <cstdint>
#include <deque>
#include <map>
#include <mutex>
#include <optional>
#include <string>

#include "server/config/config.h"
#include "server/runtime/clock.h"
#include "server/telemetry/names.h"

namespace pgkeel {

struct Histogram {
  static constexpr auto kBounds =
      std::to_array<Duration>({100us, 250us, 500us, 1ms, 2500us, 5ms, 10ms, 25ms, 50ms, 100ms,
                               250ms, 500ms, 1s, 2500ms, 5s, 10s, 30s, 60s, 600s});

  void Observe(Duration time) {
    ++buckets.at(std::ranges::lower_bound(kBounds, time) - kBounds.begin());
    ++count;
    sum += time;
  }

  std::array<std::uint64_t, kBounds.size() + 1> buckets{};  // not cumulative
  std::uint64_t count = 0;
  std::chrono::duration<double> sum{};
};

struct PoolFigures {
  int min = 0;
  int max = 0;
  int idle = 0;
  int active = 0;
  int waiting = 0;
  int peak_active = 0;
  Histogram acquisitions;
  std::uint64_t releases = 0;
  Duration peak_wait{};
  std::uint64_t opened = 0;
  std::uint64_t failed_connects = 0;
  std::array<std::uint64_t, kCloseReasonNames.size()> closed{};
  std::uint64_t resets = 0;
  std::uint64_t leaks = 0;
};

struct StateChange {
  TimePoint time;
  v1::LifecycleState previous;
  v1::LifecycleState state;
  std::string reason;
};

struct Outage {
  TimePoint start;
  TimePoint end = kNever;
};

struct HealthFigures {
  v1::LifecycleState state = v1::LIFECYCLE_STATE_INITIALIZING;
  std::string reason = "starting";
  v1::CircuitState circuit = v1::CIRCUIT_STATE_CLOSED;
  std::uint64_t circuit_openings = 0;
  std::deque<StateChange> changes;
  std::optional<TimePoint> started;  // when start-up ended
  std::deque<Outage> outages;        // spent unhealthy, in the last hour
  Histogram recoveries;
  std::deque<TimePoint> failure_expiries;  // when each recent failure leaves the breaker's window
  int consecutive_failures = 0;
  std::optional<TimePoint> last_success;
  std::optional<TimePoint> last_failure;
  std::string last_error;
  std::optional<TimePoint> last_check;
  std::uint64_t failed_checks = 0;
  std::deque<Duration> ping_latencies;
  TimePoint next_ping = kNever;
  TimePoint next_connect = kNever;
};

struct CallFigures {
  std::array<std::uint64_t, v1::FailureCode_ARRAYSIZE> by_code{};
  Histogram durations;
};

struct SpoolFigures {
  bool enabled = false;
  std::uint64_t backlog = 0;
  std::uint64_t dead_letters = 0;
  std::uint64_t bytes = 0;
  std::uint64_t max_bytes = 0;
  std::optional<std::chrono::system_clock::time_point> oldest;
  std::uint64_t buffered = 0;
  std::uint64_t replayed = 0;
  int damaged = 0;
  bool wrong_database = false;
  std::string problem;  // with buffering, or else with replay
  std::string replay_problem;
  int waiting_logins = 0;             // whose writes replay is passing over
  bool only_those = false;            // it has nothing else to do
  TimePoint moved_at = Clock::now();  // when the first write of the backlog last changed

  Duration OldestAge(std::chrono::system_clock::time_point now) const {
    return std::max<Duration>(now - oldest.value_or(now), 0s);
  }
};

// Of the main gRPC port, but for `turned_away`, which counts the probe port too.
struct CallerFigures {
  std::size_t connections = 0;
  std::size_t max_connections = 0;
  std::uint64_t turned_away = 0;
};

struct StreamFigures {
  int sessions = 0;
  int pinned_sessions = 0;
  int subscribers = 0;
  std::uint64_t notifications = 0;  // as PostgreSQL sent them, whoever they went to
  std::uint64_t gaps = 0;
};

struct PostgresPortFigures {
  int port = 0;  // zero while it is off
  int clients = 0;
  int pinned_clients = 0;
  std::size_t max_clients = 0;
  std::uint64_t logins = 0;
  std::uint64_t failed_logins = 0;
  std::uint64_t cancels = 0;
  std::uint64_t stray_cancels = 0;  // whose key was no client's here
};

struct PauseFigures {
  TimePoint ends_at = kNever;  // kNever unless the service is paused
  bool holds_calls = false;    // it is paused, or is waiting for running calls in order to be
  TimePoint last_end = kLongAgo;
  std::array<std::uint64_t, kPauseEndNames.size()> ended{};
};

// The calls of one caller.
struct NamedFigures {
  std::uint64_t ok = 0;
  std::uint64_t failed = 0;
  std::chrono::duration<double> time{};
  int connections = 0;
  int waiting = 0;
  std::uint64_t refusals = 0;            // of a connection
  std::chrono::duration<double> held{};  // by the leases that have ended
};

struct Snapshot {
  static constexpr std::size_t kMaxNamedCallers = 100;  // each is a metric's label

  NamedFigures& OfCaller(const std::string& name) {
    const auto found = by_caller.find(name);
    if (found != by_caller.end()) return found->second;
    return by_caller[by_caller.size() < kMaxNamedCallers ? name : "(other)"];
  }
  // The database is there, and yet the backlog does not move.
  bool SpoolIsStuck(TimePoint now) const {
    const bool reachable =
        health.state == v1::LIFECYCLE_STATE_HEALTHY || health.state == v1::LIFECYCLE_STATE_DEGRADED;
    if (spool.backlog == 0 || spool.only_those || !reachable || pause.holds_calls) return false;
    TimePoint since = std::max(spool.moved_at, pause.last_end);
    if (!health.outages.empty()) since = std::max(since, std::min(health.outages.back().end, now));
    // With no problem to show, it may be one slow write.
    return now - since >= (spool.replay_problem.empty() ? 60s : 5s);
  }
  // As operators are told it. The pool goes by `health.state`, which is about the database alone.
  v1::LifecycleState ReportedState(TimePoint now) const {
    return SpoolIsStuck(now) ? v1::LIFECYCLE_STATE_DEGRADED : health.state;
  }

  TimePoint created = Clock::now();
  PoolFigures pool;
  HealthFigures health;
  std::array<CallFigures, kRpcNames.size()> calls;
  std::uint64_t cache_hits = 0;
  std::uint64_t cache_misses = 0;
  SpoolFigures spool;
  CallerFigures callers;
  StreamFigures streams;
  PostgresPortFigures postgres;
  PauseFigures pause;
  std::map<std::string, NamedFigures> by_caller;
  std::uint64_t slow_calls = 0;
  std::uint64_t unknown_outcomes = 0;
  std::uint64_t spans_exported = 0;
  std::uint64_t spans_dropped = 0;
  std::uint64_t config_reloads = 0;
  std::uint64_t failed_config_reloads = 0;
  std::uint64_t reloads = 0;  // of credentials
  std::uint64_t failed_reloads = 0;
  std::optional<std::chrono::sys_seconds> certificate_expiry;  // none without TLS
};

class SharedStats {
 public:
  // Applies `change` as one step. It must be brief and must not use the stats.
  template <typename Change>
  void Update(const Change& change) {
    const std::lock_guard lock(mutex_);
    change(snapshot_);
  }

  // The unspecified `code` is a success.
  void CountCall(Rpc rpc, const std::string& caller, v1::FailureCode code, Duration taken) {
    Update([&](Snapshot& snapshot) {
      CallFigures& calls = snapshot.calls.at(static_cast<std::size_t>(rpc));
      ++calls.by_code.at(code);
      calls.durations.Observe(taken);
      NamedFigures& named = snapshot.OfCaller(caller);
      ++(code == v1::FAILURE_CODE_UNSPECIFIED ? named.ok : named.failed);
      named.time += taken;
    });
  }

  // What `pick` takes from the snapshot, without copying the rest.
  template <typename Pick>
  auto Read(const Pick& pick) const {
    const std::lock_guard lock(mutex_);
    return pick(snapshot_);
  }

  Snapshot Read() const {
    return Read([](const Snapshot& snapshot) { return snapshot; });
  }

 private:
  mutable std::mutex mutex_;
  Snapshot snapshot_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TELEMETRY_SHARED_STATS_H_
