// A failure as gRPC carries it.
#ifndef PGKEEL_SERVER_FRONT_GRPC_STATUS_H_
#define PGKEEL_SERVER_FRONT_GRPC_STATUS_H_

#include <grpcpp/support/status.h>

#include <cstdint>
#include <optional>

#include "server/policy/failure.h"

namespace pgkeel {

inline constexpr const char* kFailureCodeTrailer = "pgkeel-failure-code";
// Beside the status code, this is all that gRPC's own retry policies see of a failure.
inline constexpr const char* kRetryPushbackTrailer = "grpc-retry-pushback-ms";
inline constexpr std::int64_t kDoNotRetry = -1;

grpc::StatusCode StatusCodeOf(const Failure& failure);

// With a google.rpc.Status in its details. Encoded, all trailers stay under 4 KiB.
grpc::Status ToStatus(const Failure& failure, grpc::StatusCode code);

// The value of kRetryPushbackTrailer. Nothing leaves the delay to the caller's policy.
std::optional<std::int64_t> RetryPushbackMs(const Failure& failure);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_STATUS_H_
