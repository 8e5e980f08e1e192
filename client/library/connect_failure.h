// Says why the service could not be reached.
#ifndef PGKEEL_CLIENT_LIBRARY_CONNECT_FAILURE_H_
#define PGKEEL_CLIENT_LIBRARY_CONNECT_FAILURE_H_

#include <string>

#include "pgkeel/options.h"
#include "pgkeel/v1/failure.pb.h"

namespace pgkeel::inline client_library {

// `error` is gRPC's. The code is UNAUTHENTICATED when TLS was refused, which no retry would cure.
v1::Failure ExplainConnectFailure(const std::string& error, const ClientOptions& options);

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_CONNECT_FAILURE_H_
