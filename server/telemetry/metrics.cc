#include "server/telemetry/metrics.h"

#include <prometheus/collectable.h>
#include <prometheus/exposer.h>
#include <prometheus/metric_family.h>

#include <limits>
#include <utility>
#include <vector>

namespace pgkeel {
namespace {

using Labels = std::vector<prometheus::ClientMetric::Label>;
using prometheus::MetricType;

double Seconds(std::chrono::duration<double> time) { return time.count(); }

// One scrape. Each sample joins the family that was opened last.
class Page {
 public:
  Page& Gauge(const char* name, const char* help) { return Open(name, help, MetricType::Gauge); }
  Page& Counter(const char* name, const char* help) {
    return Open(name, help, MetricType::Counter);
  }
  Page& Times(const char* name, const char* help) {
    return Open(name, help, MetricType::Histogram);
  }

  template <typename Number>
    requires std::is_arithmetic_v<Number>
  Page& Add(Number value, Labels labels = {}) {
    prometheus::ClientMetric& sample = Sample(std::move(labels));
    sample.counter.value = sample.gauge.value = static_cast<double>(value);
    return *this;
  }

  Page& Add(const Histogram& times, Labels labels = {}) {
    auto& out = Sample(std::move(labels)).histogram;
    out.sample_count = times.count;
    out.sample_sum = Seconds(times.sum);
    std::uint64_t below = 0;
    for (std::size_t i = 0; i < Histogram::kBounds.size(); ++i) {
      below += times.buckets.at(i);
      out.bucket.push_back({below, Seconds(Histogram::kBounds.at(i))});
    }
    out.bucket.push_back({times.count, std::numeric_limits<double>::infinity()});
    return *this;
  }

  std::vector<prometheus::MetricFamily> Take() { return std::move(families_); }

 private:
  Page& Open(const char* name, const char* help, MetricType type) {
    families_.push_back({.name = std::string("pgkeel_") + name, .help = help, .type = type});
    return *this;
  }

  prometheus::ClientMetric& Sample(Labels labels) {
    prometheus::ClientMetric& sample = families_.back().metric.emplace_back();
    sample.label = std::move(labels);
    return sample;
  }

  std::vector<prometheus::MetricFamily> families_;
};

void AddPool(const PoolFigures& pool, Page& page) {
  page.Gauge("pool_connections", "Open connections.")
      .Add(pool.idle, {{"state", "idle"}})
      .Add(pool.active, {{"state", "active"}});
  page.Gauge("pool_min_connections", "The pool's minimum size.").Add(pool.min);
  page.Gauge("pool_max_connections", "The pool's maximum size.").Add(pool.max);
  page.Gauge("pool_waiters", "Calls waiting for a connection.").Add(pool.waiting);
  page.Times("pool_acquisition_seconds", "The wait for each lease.").Add(pool.acquisitions);
  page.Counter("pool_releases_total", "Leases returned.").Add(pool.releases);
  page.Counter("pool_connects_total", "Attempts to open a connection.")
      .Add(pool.opened, {{"result", "ok"}})
      .Add(pool.failed_connects, {{"result", "failed"}});
  page.Counter("pool_recycles_total", "Connections closed.");
  for (std::size_t i = 0; i < kCloseReasonNames.size(); ++i) {
    page.Add(pool.closed.at(i), {{"reason", std::string(kCloseReasonNames.at(i))}});
  }
  page.Counter("pool_resets_total", "Runs of ResetPool.").Add(pool.resets);
  page.Counter("pool_leaks_total", "Leases held past their leak limit.").Add(pool.leaks);
}

void AddHealth(const HealthFigures& health, v1::LifecycleState current, Page& page) {
  page.Gauge("lifecycle_state", "1 for the current lifecycle state, 0 for the others.");
  for (int state = 1; state <= v1::LifecycleState_MAX; ++state) {
    page.Add(state == current, {{"state", Name(static_cast<v1::LifecycleState>(state))}});
  }
  page.Gauge("circuit_state", "1 for the breaker's current state, 0 for the others.");
  for (int state = 1; state <= v1::CircuitState_MAX; ++state) {
    page.Add(state == health.circuit, {{"state", Name(static_cast<v1::CircuitState>(state))}});
  }
  page.Counter("circuit_openings_total", "Times the breaker opened.").Add(health.circuit_openings);
  page.Counter("health_check_failures_total", "Pings and validations that failed.")
      .Add(health.failed_checks);
  page.Times("recovery_seconds", "The time from turning unhealthy to being healthy again.")
      .Add(health.recoveries);
}

void AddStreams(const StreamFigures& streams, Page& page) {
  page.Gauge("sessions", "Sessions that are open, and those of them that are pinned.")
      .Add(streams.sessions, {{"state", "open"}})
      .Add(streams.pinned_sessions, {{"state", "pinned"}});
  page.Gauge("subscribers", "Open Listen streams.").Add(streams.subscribers);
  page.Counter("notifications_total", "Notifications received from PostgreSQL.")
      .Add(streams.notifications);
  page.Counter("notification_gaps_total", "Gaps reported to subscribers.").Add(streams.gaps);
}

void AddPostgresPort(const PostgresPortFigures& port, Page& page) {
  page.Gauge("postgres_clients", "Clients of the PostgreSQL port, and those that are pinned.")
      .Add(port.clients, {{"state", "open"}})
      .Add(port.pinned_clients, {{"state", "pinned"}});
  page.Gauge("postgres_max_clients", "The limit on them; 0 without the port.")
      .Add(port.max_clients);
  page.Counter("postgres_logins_total", "Attempts to log in there.")
      .Add(port.logins, {{"result", "ok"}})
      .Add(port.failed_logins, {{"result", "failed"}});
  page.Counter("postgres_cancels_total", "Cancel requests, by whether their client was here.")
      .Add(port.cancels, {{"result", "found"}})
      .Add(port.stray_cancels, {{"result", "unknown"}});
}

void AddCalls(const Snapshot& snapshot, Page& page) {
  page.Counter("calls_total", "Finished calls, by failure code or ok.");
  for (std::size_t i = 0; i < kRpcNames.size(); ++i) {
    for (int code = 0; code < v1::FailureCode_ARRAYSIZE; ++code) {
      page.Add(snapshot.calls.at(i).by_code.at(code),
               {{"rpc", std::string(kRpcNames.at(i))},
                {"code", Name(static_cast<v1::FailureCode>(code))}});
    }
  }
  page.Counter("unknown_outcomes_total", "Failures that could not say whether a write happened.")
      .Add(snapshot.unknown_outcomes);
  page.Times("call_duration_seconds", "The time from a call's arrival to its answer.");
  for (std::size_t i = 0; i < kRpcNames.size(); ++i) {
    page.Add(snapshot.calls.at(i).durations, {{"rpc", std::string(kRpcNames.at(i))}});
  }
  page.Counter("statement_cache_lookups_total", "Cacheable statements sent.")
      .Add(snapshot.cache_hits, {{"result", "hit"}})
      .Add(snapshot.cache_misses, {{"result", "miss"}});
}

void AddCallers(const std::map<std::string, NamedFigures>& by_caller, Page& page) {
  page.Counter("caller_calls_total", "Finished calls, by their caller's name.");
  for (const auto& [name, calls] : by_caller) {
    page.Add(calls.ok, {{"caller", name}, {"result", "ok"}})
        .Add(calls.failed, {{"caller", name}, {"result", "failed"}});
  }
  page.Counter("caller_call_seconds_total", "The time that those calls took.");
  for (const auto& [name, calls] : by_caller) page.Add(Seconds(calls.time), {{"caller", name}});
  page.Gauge("caller_connections", "Connections that the caller holds.");
  for (const auto& [name, calls] : by_caller) page.Add(calls.connections, {{"caller", name}});
  page.Gauge("caller_waiting", "Its calls that wait for one.");
  for (const auto& [name, calls] : by_caller) page.Add(calls.waiting, {{"caller", name}});
  page.Counter("caller_refusals_total", "Its calls that asked for one and got none.");
  for (const auto& [name, calls] : by_caller) page.Add(calls.refusals, {{"caller", name}});
  page.Counter("caller_connection_seconds_total", "The time for which it has held them.");
  for (const auto& [name, calls] : by_caller) page.Add(Seconds(calls.held), {{"caller", name}});
}

void AddOperating(const Snapshot& snapshot, Page& page) {
  page.Gauge("paused", "1 while an admin has the service paused.")
      .Add(snapshot.pause.ends_at != kNever);
  page.Counter("pauses_total", "Pauses, by how they ended.");
  for (std::size_t i = 0; i < kPauseEndNames.size(); ++i)
    page.Add(snapshot.pause.ended.at(i), {{"result", std::string(kPauseEndNames.at(i))}});
  page.Counter("slow_calls_total", "Calls and steps that took over PGKEEL_SLOW_CALL_TIME.")
      .Add(snapshot.slow_calls);
  page.Counter("spans_exported_total", "Spans that the collector of traces took.")
      .Add(snapshot.spans_exported);
  page.Counter("spans_dropped_total", "Spans lost to a full queue or a failed export.")
      .Add(snapshot.spans_dropped);
  page.Counter("config_reloads_total", "Times that SIGHUP had the settings read again.")
      .Add(snapshot.config_reloads, {{"result", "ok"}})
      .Add(snapshot.failed_config_reloads, {{"result", "failed"}});
}

void AddSpool(const SpoolFigures& spool, bool stuck, Page& page) {
  page.Gauge("spool_entries", "Writes in the spool.")
      .Add(spool.backlog, {{"state", "backlog"}})
      .Add(spool.dead_letters, {{"state", "dead_letter"}});
  page.Gauge("spool_bytes", "The size of those writes.").Add(spool.bytes);
  page.Gauge("spool_max_bytes", "The limit on that size; 0 without a spool.").Add(spool.max_bytes);
  page.Gauge("spool_oldest_age_seconds", "How long the first write of the backlog has waited.")
      .Add(Seconds(spool.OldestAge(std::chrono::system_clock::now())));
  page.Gauge("spool_stuck", "1 while the backlog does not move, though the database is there.")
      .Add(stuck);
  page.Gauge("spool_damaged", "Damaged spools that were set aside.").Add(spool.damaged);
  page.Gauge("spool_wrong_database", "1 while the spool belongs to another database.")
      .Add(spool.wrong_database);
  page.Counter("spool_buffered_total", "Writes buffered.").Add(spool.buffered);
  page.Gauge("spool_waiting_logins", "Logins whose buffered writes wait until they can connect.")
      .Add(spool.waiting_logins);
  page.Counter("spool_replayed_total", "Writes replayed.").Add(spool.replayed);
}

void AddLimits(const MemoryBudget& memory, const CallerFigures& callers, Page& page) {
  page.Gauge("memory_budget_bytes", "The most that callers may make the server hold.")
      .Add(memory.limit());
  page.Gauge("memory_reserved_bytes", "How much of that is taken.").Add(memory.used());
  page.Counter("memory_refusals_total", "Times the budget had no room.").Add(memory.refusals());
  page.Gauge("client_connections", "Open connections to the main gRPC port.")
      .Add(callers.connections);
  page.Gauge("client_max_connections", "The limit on them.").Add(callers.max_connections);
  page.Counter("client_connections_dropped_total", "Connections closed at a gRPC port's limit.")
      .Add(callers.turned_away);
}

class StatsCollector final : public prometheus::Collectable {
 public:
  StatsCollector(const SharedStats& stats, const MemoryBudget& memory)
      : stats_(stats), memory_(memory) {}

  std::vector<prometheus::MetricFamily> Collect() const override {
    const Snapshot snapshot = stats_.Read();
    const TimePoint now = Clock::now();
    Page page;
    page.Gauge("build_info", "Always 1.").Add(1, {{"version", PGKEEL_VERSION}});
    AddPool(snapshot.pool, page);
    AddHealth(snapshot.health, snapshot.ReportedState(now), page);
    AddCalls(snapshot, page);
    AddCallers(snapshot.by_caller, page);
    AddOperating(snapshot, page);
    AddStreams(snapshot.streams, page);
    AddPostgresPort(snapshot.postgres, page);
    AddSpool(snapshot.spool, snapshot.SpoolIsStuck(now), page);
    AddLimits(memory_, snapshot.callers, page);
    page.Counter("credential_reloads_total", "Changes to the tokens or certificates on disk.")
        .Add(snapshot.reloads, {{"result", "ok"}})
        .Add(snapshot.failed_reloads, {{"result", "failed"}});
    if (snapshot.certificate_expiry) {
      page.Gauge("tls_certificate_expiry_timestamp_seconds",
                 "The Unix time of the earliest expiry in the served certificate's chain.")
          .Add(snapshot.certificate_expiry->time_since_epoch().count());
    }
    return page.Take();
  }

 private:
  const SharedStats& stats_;
  const MemoryBudget& memory_;
};

class Exposed final : public MetricsEndpoint {
 public:
  Exposed(const ListenAddress& address, const SharedStats& stats, const MemoryBudget& memory)
      : collector_(std::make_shared<StatsCollector>(stats, memory)),
        // The time limit keeps silent clients from occupying the few threads.
        exposer_(std::vector<std::string>{"listening_ports", address.ToString(), "num_threads", "4",
                                          "request_timeout_ms", "2000"}) {
    exposer_.RegisterCollectable(collector_);
  }

  int port() const override { return exposer_.GetListeningPorts().front(); }

 private:
  std::shared_ptr<StatsCollector> collector_;
  prometheus::Exposer exposer_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<MetricsEndpoint>> MetricsEndpoint::Listen(
    const ListenAddress& address, const SharedStats& stats, const MemoryBudget& memory) {
  try {
    return std::make_unique<Exposed>(address, stats, memory);
  } catch (const std::exception&) {
    return absl::UnavailableError(
        "Cannot serve metrics on " + address.ToString() +
        ": the port is in use or the address is not this machine's. Change "
        "PGKEEL_METRICS_LISTEN, or set it to off.");
  }
}

}  // namespace pgkeel
