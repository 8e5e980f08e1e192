#include "server/front/grpc/status.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <string_view>
#include <vector>

#include "absl/strings/ascii.h"
#include "pgkeel/wire/status.pb.h"
#include "server/telemetry/names.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

// Percent-encoding can triple it, and it is repeated in the details.
constexpr std::size_t kMaxStatusMessageBytes = 640;
// nginx allows 4 KiB for all trailers, and past that answers 502 and shuns the replica. The names
// and the small trailers take what the message and the details leave.
constexpr std::size_t kMaxEncodedBytes = 3600;
constexpr std::size_t kMaxNoticeTextBytes = 300;
// With every text of a failure this short, it always fits.
constexpr std::size_t kMinTextBytes = 32;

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

grpc::Status StatusWith(const Failure& failure, grpc::StatusCode code) {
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

// The message travels percent-encoded, and the details in base64.
bool FitsInTrailers(const grpc::Status& status) {
  const std::string message = status.error_message();
  const auto escaped =
      std::ranges::count_if(message, [](char c) { return !absl::ascii_isprint(c) || c == '%'; });
  return message.size() + 2 * escaped + status.error_details().size() * 4 / 3 <= kMaxEncodedBytes;
}

// Goes by reflection, so that no field is missed. It also makes each text valid UTF-8, without
// which a client could not parse the Failure.
void ClipTexts(google::protobuf::Message& message, std::size_t max_bytes) {
  using google::protobuf::FieldDescriptor;
  const google::protobuf::Reflection& fields = *message.GetReflection();
  std::vector<const FieldDescriptor*> present;
  fields.ListFields(message, &present);
  for (const FieldDescriptor* field : present) {
    if (field->type() == FieldDescriptor::TYPE_STRING && !field->is_repeated())
      fields.SetString(&message, field, ClipUtf8(fields.GetString(message, field), max_bytes));
  }
}

}  // namespace

grpc::Status ToStatus(const Failure& failure, grpc::StatusCode code) {
  Failure shorter = failure;
  shorter.clear_notices();
  grpc::Status status;
  // The longest texts are cut first, so that names and short explanations stay whole.
  for (std::size_t bytes = kMaxEncodedBytes; bytes >= kMinTextBytes; bytes -= bytes / 8) {
    ClipTexts(shorter, bytes);
    if (shorter.has_postgres()) ClipTexts(*shorter.mutable_postgres(), bytes);
    status = StatusWith(shorter, code);
    if (FitsInTrailers(status)) break;
  }
  // Notices are cut only if they cannot all be sent whole.
  for (const std::size_t bytes : {kMaxEncodedBytes, kMaxNoticeTextBytes}) {
    shorter.clear_notices();
    for (const v1::Diagnostic& notice : failure.notices()) {
      ClipTexts(*shorter.add_notices() = notice, bytes);
      if (FitsInTrailers(StatusWith(shorter, code))) continue;
      shorter.mutable_notices()->RemoveLast();
      break;
    }
    if (shorter.notices_size() == failure.notices_size()) break;
  }
  return shorter.notices().empty() ? status : StatusWith(shorter, code);
}

std::optional<std::int64_t> RetryPushbackMs(const Failure& failure) {
  if (!failure.retryable()) return kDoNotRetry;
  if (!failure.has_retry_after()) return std::nullopt;
  constexpr std::int64_t kNanosPerMs = 1'000'000;
  const google::protobuf::Duration& wait = failure.retry_after();
  return wait.seconds() * 1000 + (wait.nanos() + kNanosPerMs - 1) / kNanosPerMs;
}

}  // namespace pgkeel
