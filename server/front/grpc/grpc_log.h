// Brings gRPC's own errors into the structured log.
#ifndef PGKEEL_SERVER_FRONT_GRPC_GRPC_LOG_H_
#define PGKEEL_SERVER_FRONT_GRPC_GRPC_LOG_H_

#include "server/telemetry/log.h"

namespace pgkeel {

// `log` must last as long as the process. With GRPC_VERBOSITY set, gRPC's output is left alone.
void CaptureGrpcLog(Log& log);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_GRPC_LOG_H_
