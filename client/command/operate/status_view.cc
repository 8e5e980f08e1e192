#include "client/command/operate/status_view.h"

#include <fmt/core.h>
#include <google/protobuf/util/json_util.h>

#include <algorithm>
#include <map>
#include <ranges>

#include "absl/time/time.h"
#include "client/command/format/report.h"
#include "client/command/format/result_writer.h"
#include "pgkeel/failure.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

using Counts = google::protobuf::Map<std::string, std::uint64_t>;

std::string Line(std::string_view label, std::string_view text) {
  return fmt::format("{:<14}{}\n", label, Printable(text));
}

std::string ShownTime(const google::protobuf::Timestamp& time) {
  if (time.seconds() == 0) return "never";
  return absl::FormatTime("%Y-%m-%d %H:%M:%S UTC", absl::FromUnixSeconds(time.seconds()),
                          absl::UTCTimeZone());
}

std::string ShownCounts(const Counts& counts) {
  std::string text;
  for (const auto& [name, count] : std::map(counts.begin(), counts.end())) {
    text += fmt::format("{}{} {}", text.empty() ? "" : ", ", count, name);
  }
  return text.empty() ? "none" : text;
}

std::string ShownSize(std::uint64_t bytes) {
  if (bytes < 1024) return fmt::format("{} B", bytes);
  const auto kibibytes = static_cast<double>(bytes) / 1024;
  if (kibibytes < 1024) return fmt::format("{:.1f} KiB", kibibytes);
  if (kibibytes < 1024 * 1024) return fmt::format("{:.1f} MiB", kibibytes / 1024);
  return fmt::format("{:.1f} GiB", kibibytes / (1024 * 1024));
}

// "[###---....] 3 active, 3 idle, 0 waiting (min 2, max 10)"
std::string PoolLine(const v1::PoolStats& pool) {
  constexpr std::size_t kMaxCells = 20;
  const std::size_t size = std::max(pool.max_connections(), 1U);
  const std::size_t cells = std::min(size, kMaxCells);
  const auto scaled = [&](std::size_t count) {
    return std::min((count * cells + size - 1) / size, cells);
  };
  std::string bar(scaled(pool.active_connections()), '#');
  bar.resize(scaled(std::size_t{pool.active_connections()} + pool.idle_connections()), '-');
  bar.resize(cells, '.');
  return Line("Pool",
              fmt::format("[{}] {} active, {} idle, {} waiting (min {}, max {})", bar,
                          pool.active_connections(), pool.idle_connections(),
                          pool.waiting_requests(), pool.min_connections(), pool.max_connections()));
}

}  // namespace

std::string HealthView(const v1::HealthResponse& health) {
  std::string view = Line("State", Name(health.state()));
  if (!health.reason().empty()) view += Line("Reason", health.reason());
  view += PauseView(health);
  view += Line("Circuit", Name(health.circuit()));
  view += PoolLine(health.pool());
  if (health.has_latency()) {
    view += Line("Ping", fmt::format("{} (p95 {})", ShownDuration(health.latency()),
                                     ShownDuration(health.latency_p95())));
  }
  if (health.has_next_probe_in())
    view += Line("Next probe", "in " + ShownDuration(health.next_probe_in()));
  view += Line("Failures", fmt::format("{} recent, {} in a row", health.recent_failures(),
                                       health.consecutive_failures()));
  view += Line("Last success", ShownTime(health.last_success()));
  view += Line("Last failure", ShownTime(health.last_failure()));
  if (!health.last_error().empty()) view += Line("Last error", health.last_error());
  return view + Line("Uptime", fmt::format("{:.2f}% of the last hour", health.uptime_percent_1h()));
}

std::string PauseView(const v1::HealthResponse& health) {
  if (!health.paused()) return "";
  return Line("Paused", "calls wait for 'pgkeel resume', or for at most " +
                            ShownDuration(health.pause_ends_in()) + " more");
}

std::string PauseJson(const v1::HealthResponse& health) {
  if (!health.paused()) return R"("paused":false)";
  return R"("paused":true,"pause_ends_in":)" + JsonLine(health.pause_ends_in());
}

std::string StatsView(const v1::StatsResponse& stats) {
  const v1::PoolStats& pool = stats.pool();
  std::string view = Line("State", Name(stats.state()));
  view += Line("Circuit", Name(stats.circuit()));
  view += PoolLine(pool);
  view += Line("Leases", fmt::format("{} acquired, {} released, at most {} at once, {} leaked",
                                     pool.total_acquisitions(), pool.total_releases(),
                                     pool.peak_active_connections(), stats.leaks()));
  view += Line("Wait",
               fmt::format("{} on average, {} at most", ShownDuration(pool.avg_acquisition_time()),
                           ShownDuration(pool.peak_wait_time())));
  view += Line("Calls", ShownCounts(stats.calls()));
  view += Line("Statements", fmt::format("{} from the cache, {} not", stats.statement_cache_hits(),
                                         stats.statement_cache_misses()));
  view += Line("Recycled", ShownCounts(stats.recycles()));
  view += Line("Pool resets", std::to_string(stats.pool_resets()));
  view += Line("Checks", fmt::format("{} failed; last ping {}", stats.failed_health_checks(),
                                     ShownTime(pool.last_health_check())));
  if (stats.has_spool()) view += SpoolView(stats.spool());
  view += Line("Started", ShownTime(pool.pool_created_at()));
  if (!stats.state_changes().empty()) view += "\nChanges of state, newest first\n";
  for (const v1::StateChange& change : std::views::reverse(stats.state_changes())) {
    view += fmt::format("{}  {} -> {}: {}\n", ShownTime(change.time()), Name(change.previous()),
                        Name(change.state()), Printable(change.reason()));
  }
  return view;
}

std::string SpoolView(const v1::SpoolStats& spool) {
  std::string backlog = Counted(spool.backlog(), "write");
  if (spool.has_oldest_age())
    backlog += ", the oldest waiting for " + ShownDuration(spool.oldest_age());
  std::string view = Line("Backlog", backlog);
  view += Line("Dead letters", std::to_string(spool.dead_letters()));
  view += Line("Spool", fmt::format("{} of {}; {} buffered and {} replayed since the start",
                                    ShownSize(spool.bytes()), ShownSize(spool.max_bytes()),
                                    spool.total_buffered(), spool.total_replayed()));
  if (spool.damaged_spools() > 0) {
    view += Line("Damaged", Counted(spool.damaged_spools(), "spool") + " set aside in the folder");
  }
  if (!spool.problem().empty()) view += Line("Problem", spool.problem());
  if (spool.wrong_database()) {
    view +=
        Line("Database", "not the spool's own; if it replaces that one, run 'pgkeel spool adopt'");
  }
  return view;
}

std::string DeadLetterView(const v1::DeadLetter& letter) {
  constexpr int kMaxStatements = 5;
  constexpr std::size_t kMaxSqlBytes = 300;
  std::string view = Line("Id", std::to_string(letter.id()));
  view += Line("Key", letter.idempotency_key());
  if (!letter.caller().empty()) view += Line("Caller", letter.caller());
  if (!letter.login().empty()) view += Line("Login", letter.login());
  view += Line("Buffered", ShownTime(letter.buffered_at()));
  const auto& statements = letter.request().statements();
  for (int i = 0; i < std::min(statements.size(), kMaxStatements); ++i) {
    view += Line(i == 0 ? "SQL" : "", ClipUtf8(statements[i].sql(), kMaxSqlBytes));
  }
  if (statements.size() > kMaxStatements) {
    view += Line("", fmt::format("and {} more", statements.size() - kMaxStatements));
  }
  return view + Line("Failure", Describe(letter.failure()));
}

std::string StatsLine(const v1::StatsResponse& stats) {
  std::uint64_t succeeded = 0;
  std::uint64_t failed = 0;
  for (const auto& [name, count] : stats.calls()) (name == "ok" ? succeeded : failed) += count;
  const v1::PoolStats& pool = stats.pool();
  const std::string spool = stats.has_spool()
                                ? fmt::format(" backlog={} dead_letters={}",
                                              stats.spool().backlog(), stats.spool().dead_letters())
                                : "";
  return fmt::format("state={} circuit={} active={} idle={} waiting={} max={} ok={} failed={}{}",
                     Name(stats.state()), Name(stats.circuit()), pool.active_connections(),
                     pool.idle_connections(), pool.waiting_requests(), pool.max_connections(),
                     succeeded, failed, spool);
}

std::string JsonLine(const google::protobuf::Message& message) {
  google::protobuf::util::JsonPrintOptions options;
  options.always_print_primitive_fields = true;
  options.preserve_proto_field_names = true;
  std::string json;
  // It fails only for a time outside the years 1 to 9999.
  if (!google::protobuf::util::MessageToJsonString(message, &json, options).ok()) json = "null";
  std::string line;
  AppendPrintableJson(json, line);
  return line;
}

}  // namespace pgkeel::command
