// A failure as gRPC carries it.
#ifndef PGKEEL_SERVER_TRANSPORT_STATUS_H_
#define PGKEEL_SERVER_TRANSPORT_STATUS_H_

#include <grpcpp/support/status.h>

#include "server/policy/failure.h"

namespace pgkeel {

inline constexpr const char* kFailureCodeTrailer = "pgkeel-failure-code";

grpc::StatusCode StatusCodeOf(const Failure& failure);

// With a google.rpc.Status in its details. Encoded, it stays under 8 KiB.
grpc::Status ToStatus(const Failure& failure);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TRANSPORT_STATUS_H_
