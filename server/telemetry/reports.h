// The answers of Health and Stats, made from a snapshot.
#ifndef PGKEEL_SERVER_TELEMETRY_REPORTS_H_
#define PGKEEL_SERVER_TELEMETRY_REPORTS_H_

#include <chrono>

#include "pgkeel/v1/admin_service.pb.h"
#include "pgkeel/v1/health.pb.h"
#include "server/telemetry/shared_stats.h"

namespace pgkeel {

// One instant on both clocks, which turns the snapshot's monotonic times into timestamps.
struct Instant {
  TimePoint monotonic = Clock::now();
  std::chrono::system_clock::time_point wall = std::chrono::system_clock::now();
};

v1::HealthResponse ReportHealth(const Snapshot& snapshot, const Instant& now);
v1::StatsResponse ReportStats(const Snapshot& snapshot, const Instant& now);
v1::ListCallersResponse ReportCallers(const Config& config, const Snapshot& snapshot);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TELEMETRY_REPORTS_H_
