#include "server/telemetry/reports.h"

#include <algorithm>
#include <vector>
#include "server/policy/proto_time.h"

namespace pgkeel {
namespace {

void SetTimestamp(TimePoint time, const Instant& now, google::protobuf::Timestamp& out) {
  pgkeel::SetTimestamp(now.wall - (now.monotonic - time), out);
}

v1::PoolStats ReportPool(const Snapshot& snapshot, const Instant& now) {
  const PoolFigures& pool = snapshot.pool;
  v1::PoolStats out;
  out.set_total_connections(pool.idle + pool.active);
  out.set_idle_connections(pool.idle);
  out.set_active_connections(pool.active);
  out.set_waiting_requests(pool.waiting);
  out.set_total_acquisitions(pool.acquisitions.count);
  out.set_total_releases(pool.releases);
  const auto mean = pool.acquisitions.sum / std::max<std::uint64_t>(pool.acquisitions.count, 1);
  SetDuration(std::chrono::round<Duration>(mean), *out.mutable_avg_acquisition_time());
  out.set_peak_active_connections(pool.peak_active);
  SetDuration(pool.peak_wait, *out.mutable_peak_wait_time());
  SetTimestamp(snapshot.created, now, *out.mutable_pool_created_at());
  if (const auto& check = snapshot.health.last_check) {
    SetTimestamp(*check, now, *out.mutable_last_health_check());
  }
  out.set_min_connections(pool.min);
  out.set_max_connections(pool.max);
  return out;
}

v1::SpoolStats ReportSpool(const SpoolFigures& spool, const Instant& now) {
  v1::SpoolStats out;
  out.set_backlog(spool.backlog);
  out.set_dead_letters(spool.dead_letters);
  out.set_bytes(spool.bytes);
  out.set_max_bytes(spool.max_bytes);
  if (spool.oldest) SetDuration(spool.OldestAge(now.wall), *out.mutable_oldest_age());
  out.set_total_buffered(spool.buffered);
  out.set_total_replayed(spool.replayed);
  out.set_damaged_spools(spool.damaged);
  out.set_wrong_database(spool.wrong_database);
  out.set_problem(spool.problem);
  return out;
}

double UptimePercent(const HealthFigures& health, TimePoint now) {
  if (!health.started) return 0;
  const TimePoint from = std::max(*health.started, now - 1h);
  Duration down{};
  for (const Outage& outage : health.outages) {
    down += std::max<Duration>(std::min(outage.end, now) - std::max(outage.start, from), 0s);
  }
  const std::chrono::duration<double> span = std::max<Duration>(now - from, 1ns);
  return 100 * (1 - down / span);
}

}  // namespace

v1::HealthResponse ReportHealth(const Snapshot& snapshot, const Instant& now) {
  const HealthFigures& health = snapshot.health;
  v1::HealthResponse out;
  out.set_state(snapshot.ReportedState(now.monotonic));
  out.set_reason(health.reason);
  if (snapshot.SpoolIsStuck(now.monotonic)) {
    const std::string& problem = snapshot.spool.replay_problem;
    out.set_reason("the spool's backlog is stuck: " +
                   (problem.empty() ? "a write or the disk is taking very long" : problem));
  }
  out.set_circuit(health.circuit);
  if (const TimePoint next = std::min(health.next_ping, health.next_connect); next != kNever) {
    SetDuration(std::max(next, now.monotonic) - now.monotonic, *out.mutable_next_probe_in());
  }
  if (!health.ping_latencies.empty()) {
    SetDuration(health.ping_latencies.back(), *out.mutable_latency());
    std::vector<Duration> sorted(health.ping_latencies.begin(), health.ping_latencies.end());
    std::ranges::sort(sorted);
    SetDuration(sorted[(sorted.size() * 95 - 1) / 100], *out.mutable_latency_p95());
  }
  *out.mutable_pool() = ReportPool(snapshot, now);
  out.set_recent_failures(static_cast<std::uint32_t>(std::ranges::count_if(
      health.failure_expiries, [&](TimePoint expiry) { return expiry > now.monotonic; })));
  out.set_consecutive_failures(health.consecutive_failures);
  if (health.last_success) SetTimestamp(*health.last_success, now, *out.mutable_last_success());
  if (health.last_failure) SetTimestamp(*health.last_failure, now, *out.mutable_last_failure());
  out.set_last_error(health.last_error);
  out.set_uptime_percent_1h(UptimePercent(health, now.monotonic));
  if (const TimePoint end = snapshot.pause.ends_at; end != kNever) {
    out.set_paused(true);
    SetDuration(std::max(end, now.monotonic) - now.monotonic, *out.mutable_pause_ends_in());
  }
  return out;
}

v1::StatsResponse ReportStats(const Snapshot& snapshot, const Instant& now) {
  v1::StatsResponse out;
  *out.mutable_pool() = ReportPool(snapshot, now);
  out.set_state(snapshot.ReportedState(now.monotonic));
  out.set_circuit(snapshot.health.circuit);
  for (const CallFigures& rpc : snapshot.calls) {
    for (int code = 0; code < v1::FailureCode_ARRAYSIZE; ++code) {
      const std::uint64_t count = rpc.by_code.at(code);
      if (count > 0) (*out.mutable_calls())[Name(static_cast<v1::FailureCode>(code))] += count;
    }
  }
  for (std::size_t reason = 0; reason < kCloseReasonNames.size(); ++reason) {
    const std::uint64_t count = snapshot.pool.closed.at(reason);
    if (count > 0) (*out.mutable_recycles())[std::string(kCloseReasonNames.at(reason))] = count;
  }
  for (const StateChange& change : snapshot.health.changes) {
    v1::StateChange& entry = *out.add_state_changes();
    SetTimestamp(change.time, now, *entry.mutable_time());
    entry.set_previous(change.previous);
    entry.set_state(change.state);
    entry.set_reason(change.reason);
  }
  out.set_statement_cache_hits(snapshot.cache_hits);
  out.set_statement_cache_misses(snapshot.cache_misses);
  out.set_leaks(snapshot.pool.leaks);
  out.set_failed_health_checks(snapshot.health.failed_checks);
  out.set_pool_resets(snapshot.pool.resets);
  if (snapshot.spool.enabled) *out.mutable_spool() = ReportSpool(snapshot.spool, now);
  return out;
}

v1::ListCallersResponse ReportCallers(const Config& config, const Snapshot& snapshot) {
  std::map<std::string, NamedFigures> all = snapshot.by_caller;
  for (const auto& [name, terms] : config.callers.listed) all.try_emplace(name);
  v1::ListCallersResponse response;
  for (const auto& [name, figures] : all) {
    const CallerTerms& terms = *config.callers.For(name);
    v1::CallerReport& report = *response.add_callers();
    report.set_name(name);
    report.set_listed(config.callers.listed.contains(name));
    report.set_login(terms.login);
    report.set_reserved_connections(terms.reserved_connections);
    report.set_max_connections(config.CapOf(name, terms));
    report.set_weight(terms.weight);
    if (terms.max_timeout) SetDuration(*terms.max_timeout, *report.mutable_max_timeout());
    if (terms.transaction_idle_timeout)
      SetDuration(*terms.transaction_idle_timeout, *report.mutable_transaction_idle_timeout());
    for (const auto& [setting, value] : terms.settings) report.add_settings(setting);
    if (terms.pinning == Pinning::kSticky) report.set_pinning(v1::PINNING_STICKY);
    if (terms.pinning == Pinning::kWhenNeeded) report.set_pinning(v1::PINNING_WHEN_NEEDED);
    if (terms.pinning == Pinning::kAlways) report.set_pinning(v1::PINNING_ALWAYS);
    report.set_stateless_functions(terms.stateless_functions);
    report.set_connections(figures.connections);
    report.set_waiting(figures.waiting);
    report.set_refusals(figures.refusals);
    report.set_calls(figures.ok + figures.failed);
    SetDuration(std::chrono::round<Duration>(figures.held), *report.mutable_held_time());
  }
  return response;
}

}  // namespace pgkeel
