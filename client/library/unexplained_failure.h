// Words the failure of a call that ends without the service's own account.
#ifndef PGKEEL_CLIENT_LIBRARY_UNEXPLAINED_FAILURE_H_
#define PGKEEL_CLIENT_LIBRARY_UNEXPLAINED_FAILURE_H_

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>

#include "client/library/call.h"
#include "pgkeel/options.h"
#include "pgkeel/v1/failure.pb.h"

namespace pgkeel::inline client_library {

// Why this client gave up on a call, if it did.
enum class Trouble : std::uint8_t {
  kNone,
  kCancelled,
  kExpired,
  kOverdue,
  kFrozen,
  kSilent,
  kGarbled
};

// What is known of a call at the moment that it fails. It must not outlive `options`.
struct FailedCall {
  const ClientOptions& options;
  Method method;
  std::string address;  // the one that it connected to, or else all of them
  std::optional<std::chrono::nanoseconds> timeout;
  std::chrono::nanoseconds elapsed;
  v1::Outcome outcome;
  bool safe_to_repeat;
};

// These three are for a call that never had a connection. `error` is gRPC's; `stale` is that of
// Routes.
v1::Failure ExplainUnreachable(const FailedCall& call, const std::string& error,
                               const std::string& stale);
v1::Failure ExplainSlowConnect(const FailedCall& call);
v1::Failure ExplainPostgres(const FailedCall& call);  // which answered in pgkeel's place

// This client ended the call. `trouble` is not kNone.
v1::Failure ExplainTrouble(const FailedCall& call, Trouble trouble);

// gRPC or a proxy ended it, with that grpc::StatusCode and message.
v1::Failure ExplainStatus(const FailedCall& call, int code, const std::string& message);

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_UNEXPLAINED_FAILURE_H_
