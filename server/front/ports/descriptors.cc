#include "server/front/ports/descriptors.h"

#include <sys/resource.h>

#include <algorithm>

namespace pgkeel {
namespace {

// Each pooled connection takes two, its cancel one and its replacement one.
constexpr std::size_t kDescriptorsPerPooledConnection = 4;
// The probe port, and the gRPC connections that are making way, take at most 64. The metrics port's
// threads and queue take at most 26. The rest are for the standard streams, the pollers and
// listeners, the spool, name lookups, probes of the database, and reloading files.
constexpr std::size_t kOtherDescriptors = 160;
constexpr std::size_t kMinConnections = 4;

// Returns the limit that is then in force.
std::size_t RaiseDescriptorLimit() {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  const rlimit raised{.rlim_cur = limit.rlim_max, .rlim_max = limit.rlim_max};
  return setrlimit(RLIMIT_NOFILE, &raised) == 0 ? raised.rlim_cur : limit.rlim_cur;
}

}  // namespace

ClientDescriptors DivideDescriptors(const Config& config) {
  const std::size_t all = RaiseDescriptorLimit();
  const std::size_t left =
      all -
      std::min(all, kDescriptorsPerPooledConnection * config.pool.max_size + kOtherDescriptors);
  const std::size_t grpc = std::min(config.postgres_listen.host.empty() ? left : left / 2,
                                    config.limits.MemoryBudgetBytes() / 4 / kGrpcConnectionBytes);
  return {.grpc = std::max(grpc, kMinConnections),
          .postgres = std::max(left - grpc, kMinConnections)};
}

}  // namespace pgkeel
