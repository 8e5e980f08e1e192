#include "client/library/unexplained_failure.h"

#include <google/protobuf/util/time_util.h>
#include <grpcpp/support/status.h>

#include <utility>

#include "client/library/connect_failure.h"
#include "client/library/local_failure.h"
#include "client/library/retry.h"
#include "text/duration.h"
#include "text/utf8.h"

namespace pgkeel::inline client_library {
namespace {

constexpr const char* kCheckThePath = "Check the service and the network path to it.";

std::string Service(const FailedCall& call) { return "pgkeel at " + Printable(call.address); }

v1::Failure Fail(const FailedCall& call, v1::FailureCode code, std::string message,
                 std::string suggestion) {
  const bool repeatable = call.outcome != v1::OUTCOME_UNKNOWN || call.safe_to_repeat;
  if (!repeatable) suggestion += " First check whether the call took effect.";
  v1::Failure failure = MakeFailure(code, call.outcome, std::move(message), std::move(suggestion));
  failure.set_retryable(repeatable && (code == v1::FAILURE_CODE_CONNECTION_FAILED ||
                                       code == v1::FAILURE_CODE_TIMEOUT));
  *failure.mutable_duration() =
      google::protobuf::util::TimeUtil::NanosecondsToDuration(call.elapsed.count());
  return failure;
}

v1::Failure TimedOut(const FailedCall& call, const std::string& when) {
  const std::string limit = call.timeout.has_value()
                                ? "The timeout of " + FormatDuration(Bounded(*call.timeout))
                                : "A proxy's time limit";
  return Fail(call, v1::FAILURE_CODE_TIMEOUT, limit + " ran out " + when + ".",
              "Allow more time, or check the service and the network path to it.");
}

v1::Failure NotOffered(FailedCall call) {
  const std::string path = Path(call.method);
  // SQL that ran can end with the same status, but an admin's call has none.
  if (path.starts_with("/pgkeel.v1.AdminService/")) call.outcome = v1::OUTCOME_NOT_EXECUTED;
  return Fail(call, v1::FAILURE_CODE_INTERNAL, Service(call) + " does not offer " + path + ".",
              "Upgrade the server if it is older than this client, or else check that this "
              "address leads to pgkeel.");
}

}  // namespace

v1::Failure ExplainUnreachable(const FailedCall& call, const std::string& error,
                               const std::string& stale) {
  v1::Failure failure = ExplainConnectFailure(error, call.options);
  if (!stale.empty()) *failure.mutable_message() += " " + stale;
  return Fail(call, failure.code(), failure.message(), failure.suggestion());
}

v1::Failure ExplainSlowConnect(const FailedCall& call) {
  return TimedOut(call, "before a connection to " + Service(call) + " was ready");
}

v1::Failure ExplainPostgres(const FailedCall& call) {
  return Fail(call, v1::FAILURE_CODE_CONNECTION_FAILED,
              "Cannot reach " + Service(call) + ": PostgreSQL is listening there, not pgkeel.",
              "Give pgkeel-server's address, its PGKEEL_LISTEN, whose port is 50051 by default.");
}

v1::Failure ExplainTrouble(const FailedCall& call, Trouble trouble) {
  switch (trouble) {
    case Trouble::kExpired:
      return TimedOut(call, "before the request was sent");
    case Trouble::kOverdue:
      return TimedOut(call, "before " + Service(call) + " had answered");
    case Trouble::kFrozen:
      return Fail(call, v1::FAILURE_CODE_CONNECTION_FAILED, Service(call) + " stopped answering.",
                  kCheckThePath);
    case Trouble::kSilent:
      return Fail(call, v1::FAILURE_CODE_TIMEOUT,
                  Service(call) + " sent nothing for " + FormatDuration(call.options.max_silence) +
                      " (max_silence).",
                  "Give the call a timeout if it needs longer.");
    case Trouble::kGarbled:
      return Fail(call, v1::FAILURE_CODE_INTERNAL,
                  "The answer from " + Service(call) + " is malformed.",
                  "Check that this address leads to pgkeel.");
    case Trouble::kNone:
    case Trouble::kCancelled:
      break;
  }
  return Fail(call, v1::FAILURE_CODE_CANCELLED, "The call was cancelled.",
              "Repeat it if it is still wanted.");
}

v1::Failure ExplainStatus(const FailedCall& call, int code, const std::string& message) {
  const std::string service = Service(call);
  const std::string said = ClipUtf8(message, 300);
  const std::string refused = service + " refused the call: " + said;
  if (call.method == Method::kStandardHealth && code == grpc::StatusCode::NOT_FOUND) {
    return Fail(call, v1::FAILURE_CODE_INVALID_REQUEST, service + " has no service of that name.",
                "Ask for pgkeel.v1.DatabaseService, or give no name.");
  }
  switch (code) {
    case grpc::StatusCode::DEADLINE_EXCEEDED:
      return TimedOut(call, "before " + service + " had answered");
    case grpc::StatusCode::UNAUTHENTICATED:
      return Fail(call, v1::FAILURE_CODE_UNAUTHENTICATED, refused, "Check the credentials.");
    case grpc::StatusCode::PERMISSION_DENIED:
      return Fail(call, v1::FAILURE_CODE_PERMISSION_DENIED, refused, "Check the caller's rights.");
    case grpc::StatusCode::UNIMPLEMENTED:
      return NotOffered(call);
    case grpc::StatusCode::RESOURCE_EXHAUSTED:
      if (said.find("larger than max") != std::string::npos) {
        return Fail(call, v1::FAILURE_CODE_INVALID_REQUEST, refused, "Send less in one request.");
      }
      [[fallthrough]];
    default:
      return Fail(call, v1::FAILURE_CODE_CONNECTION_FAILED,
                  "The call to " + service + " broke off: " + said + " (gRPC status " +
                      std::to_string(code) + ").",
                  kCheckThePath);
  }
}

}  // namespace pgkeel::inline client_library
