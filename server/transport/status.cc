#include "server/transport/status.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <string_view>

#include "absl/strings/ascii.h"
#include "pgkeel/wire/status.pb.h"
#include "server/telemetry/names.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

// Percent-encoding can triple it, and it is repeated in the details.
constexpr std::size_t kMaxStatusMessageBytes = 640;
// Clients allow 8 KiB for all trailers, of which the names and the small ones take the rest.
constexpr std::ptrdiff_t kMaxEncodedBytes = 7700;
constexpr std::size_t kMaxNoticeFieldBytes = 300;

struct Mapping {
  std::string_view sqlstate_prefix;
  grpc::StatusCode code;
};

// The first match holds. None is UNAVAILABLE, which proxies resend without asking.
constexpr auto kBySqlstate = std::to_array<Mapping>({
    {"08P01", grpc::INVALID_ARGUMENT},
    {"0A", grpc::UNIMPLEMENTED},
    {"21", grpc::INVALID_ARGUMENT},
    {"22", grpc::INVALID_ARGUMENT},
    {"23505", grpc::ALREADY_EXISTS},
    {"40001", grpc::ABORTED},
    {"40P01", grpc::ABORTED},
    {"42", grpc::INVALID_ARGUMENT},
    {"53", grpc::RESOURCE_EXHAUSTED},
    {"54", grpc::RESOURCE_EXHAUSTED},
    {"55P03", grpc::ABORTED},
    {"57014", grpc::ABORTED},
    {"58", grpc::INTERNAL},
    {"P0002", grpc::NOT_FOUND},
    {"XX001", grpc::DATA_LOSS},
    {"XX002", grpc::DATA_LOSS},
    {"XX", grpc::INTERNAL},
    {"", grpc::FAILED_PRECONDITION},
});

void Attach(const char* type, const google::protobuf::Message& detail, wire::Status& status) {
  google::protobuf::Any& any = *status.add_details();
  any.set_type_url(std::string("type.googleapis.com/") + type);
  any.set_value(detail.SerializeAsString());
}

}  // namespace

grpc::StatusCode StatusCodeOf(const Failure& failure) {
  switch (failure.code()) {
    case v1::FAILURE_CODE_TIMEOUT:
      return grpc::DEADLINE_EXCEEDED;
    case v1::FAILURE_CODE_CONNECTION_FAILED:
    case v1::FAILURE_CODE_CIRCUIT_OPEN:
    case v1::FAILURE_CODE_SHUTTING_DOWN:
    case v1::FAILURE_CODE_SPOOL_UNAVAILABLE:
      // Meshes and retry policies resend UNAVAILABLE, which must never repeat a write.
      return HadNoEffect(failure.outcome()) ? grpc::UNAVAILABLE : grpc::UNKNOWN;
    case v1::FAILURE_CODE_POOL_EXHAUSTED:
    case v1::FAILURE_CODE_RESULT_TOO_LARGE:
      return grpc::RESOURCE_EXHAUSTED;
    case v1::FAILURE_CODE_QUERY_ERROR:
      return std::ranges::find_if(
                 kBySqlstate,
                 [&](const Mapping& row) {
                   return failure.postgres().sqlstate().starts_with(row.sqlstate_prefix);
                 })
          ->code;
    case v1::FAILURE_CODE_PERMISSION_DENIED:
      return grpc::PERMISSION_DENIED;
    case v1::FAILURE_CODE_UNAUTHENTICATED:
      return grpc::UNAUTHENTICATED;
    case v1::FAILURE_CODE_CANCELLED:
      return grpc::CANCELLED;
    case v1::FAILURE_CODE_INVALID_REQUEST:
      return grpc::INVALID_ARGUMENT;
    default:
      return grpc::INTERNAL;
  }
}

namespace {

grpc::Status StatusWith(const Failure& failure) {
  const grpc::StatusCode code = StatusCodeOf(failure);
  const std::string name = Name(failure.code());
  wire::Status status;
  status.set_code(code);
  status.set_message(
      ClipUtf8(fmt::format("[{}] {} {}", name, failure.message(), failure.suggestion()),
               kMaxStatusMessageBytes));
  Attach("pgkeel.v1.Failure", failure, status);

  wire::ErrorInfo info;
  info.set_reason(absl::AsciiStrToUpper(name));
  info.set_domain("pgkeel");
  (*info.mutable_metadata())["outcome"] = Name(failure.outcome());
  if (failure.has_postgres())
    (*info.mutable_metadata())["sqlstate"] = failure.postgres().sqlstate();
  Attach("google.rpc.ErrorInfo", info, status);

  if (failure.has_retry_after()) {
    wire::RetryInfo retry;
    *retry.mutable_retry_delay() = failure.retry_after();
    Attach("google.rpc.RetryInfo", retry, status);
  }
  return {code, status.message(), status.SerializeAsString()};
}

// Percent-encoding can triple the message, and the details travel in base64.
std::ptrdiff_t RoomLeft(const grpc::Status& status) {
  return kMaxEncodedBytes - std::ssize(status.error_message()) * 3 -
         std::ssize(status.error_details()) * 4 / 3;
}

void Clip(std::size_t max_bytes, std::initializer_list<std::string*> texts) {
  for (std::string* text : texts) *text = ClipUtf8(*text, max_bytes);
}

}  // namespace

grpc::Status ToStatus(const Failure& failure) {
  if (grpc::Status whole = StatusWith(failure); RoomLeft(whole) >= 0) return whole;
  Failure shorter = failure;
  shorter.clear_notices();
  for (std::size_t bytes = 1024; bytes >= 16 && RoomLeft(StatusWith(shorter)) < 0; bytes /= 2) {
    v1::Diagnostic& error = *shorter.mutable_postgres();
    Clip(bytes, {error.mutable_context(), error.mutable_internal_query()});
  }
  for (const v1::Diagnostic& notice : failure.notices()) {
    v1::Diagnostic& added = *shorter.add_notices() = notice;
    Clip(kMaxNoticeFieldBytes,
         {added.mutable_message(), added.mutable_detail(), added.mutable_hint(),
          added.mutable_context(), added.mutable_internal_query()});
    if (RoomLeft(StatusWith(shorter)) >= 0) continue;
    shorter.mutable_notices()->RemoveLast();
    break;
  }
  return StatusWith(shorter);
}

}  // namespace pgkeel
