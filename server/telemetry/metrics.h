// Serves the shared stats to Prometheus at /metrics.
#ifndef PGKEEL_SERVER_TELEMETRY_METRICS_H_
#define PGKEEL_SERVER_TELEMETRY_METRICS_H_

#include <memory>

#include "absl/status/statusor.h"
#include "server/config/config.h"
#include "server/runtime/memory_budget.h"
#include "server/telemetry/shared_stats.h"

namespace pgkeel {

class MetricsEndpoint {
 public:
  // `stats` and `memory` must outlive the endpoint.
  static absl::StatusOr<std::unique_ptr<MetricsEndpoint>> Listen(const ListenAddress& address,
                                                                 const SharedStats& stats,
                                                                 const MemoryBudget& memory);
  virtual ~MetricsEndpoint() = default;

  virtual int port() const = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TELEMETRY_METRICS_H_
