#include "client/library/connect_failure.h"

#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "client/library/local_failure.h"
#include "text/utf8.h"

namespace pgkeel::inline client_library {
namespace {

// gRPC's preamble hides "Connection refused".
std::string Cause(std::string error) {
  if (absl::StrContains(error, "last error: ")) error.erase(0, error.rfind(": ") + 2);
  return error.empty() ? "the connection failed" : ClipUtf8(error, 300);
}

// What a hang-up during the greeting may mean. The service cannot say: it has no connection yet.
std::string HangUpSuggestion(const ClientOptions& options) {
  if (!options.tls.has_value()) return "If the service uses TLS, turn it on here too.";
  if (options.tls->cert_file.empty()) {
    return "Check that the service uses TLS, and whether it requires a client certificate.";
  }
  return "Check that the service uses TLS, and trusts the authority that signed the client "
         "certificate.";
}

}  // namespace

v1::Failure ExplainConnectFailure(const std::string& error, const ClientOptions& options) {
  const std::string lower = absl::AsciiStrToLower(error);
  const auto says = [&](const char* text) { return absl::StrContains(lower, text); };
  const auto failure = [&](v1::FailureCode code, const std::string& cause, std::string suggestion) {
    return MakeFailure(code, v1::OUTCOME_NOT_EXECUTED,
                       "Cannot reach pgkeel at " + Printable(options.address) + ": " + cause + ".",
                       std::move(suggestion));
  };
  if (says("peer name") || says("hostname verification")) {
    return failure(v1::FAILURE_CODE_UNAUTHENTICATED, "its certificate is for another name",
                   "Use an address that the certificate names, or set the TLS server name.");
  }
  if (says("wrong version number")) {
    return failure(v1::FAILURE_CODE_UNAUTHENTICATED, "it does not use TLS",
                   "Turn TLS off here, or on in the service.");
  }
  if (says("certificate verify failed")) {
    return failure(v1::FAILURE_CODE_UNAUTHENTICATED,
                   "its certificate has expired, or is not signed by a trusted authority",
                   "Give the CA file of the authority that signed it, and check its dates.");
  }
  if (says("ssl handshake failed")) {
    return failure(v1::FAILURE_CODE_UNAUTHENTICATED, "the TLS handshake failed",
                   "Check that the service uses TLS, that its certificate has not expired, and "
                   "that the CA file has the authority that signed it.");
  }
  if (says("http1.x server") || says("failed parsing http/2")) {
    return failure(v1::FAILURE_CODE_CONNECTION_FAILED,
                   "what answers there is not gRPC, and may be the metrics",
                   "Give the gRPC address, PGKEEL_LISTEN, whose port is 50051 by default.");
  }
  const bool hung_up = says("socket closed") || says("connection reset") || says("broken pipe") ||
                       says("handshake") || says("unwrap failed") || says("endpoint read failed");
  return failure(v1::FAILURE_CODE_CONNECTION_FAILED, Cause(error),
                 hung_up ? HangUpSuggestion(options)
                         : "Check that pgkeel-server is running, and that this is its address.");
}

}  // namespace pgkeel::inline client_library
