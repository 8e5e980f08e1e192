// The calls of Client that look at or operate one replica.
#include <google/protobuf/wrappers.pb.h>

#include "client/library/call.h"
#include "pgkeel/client.h"

namespace pgkeel::inline client_library {
namespace {

template <typename Response>
Expected<Response> Ask(const std::shared_ptr<Channel>& channel, Method method,
                       const google::protobuf::MessageLite& request, const CallOptions& options,
                       v1::Outcome if_lost = v1::OUTCOME_NOT_EXECUTED) {
  return Exchange<Response>(
      Call::Open(channel, method, {.timeout = options.timeout, .stop = options.stop}), request,
      if_lost);
}

}  // namespace

Expected<bool> Client::IsServing(std::string service, const CallOptions& options) const {
  // On the wire these wrappers are grpc.health.v1's messages. Linking those could clash with a
  // program's own copy.
  constexpr int kServing = 1;
  google::protobuf::BytesValue request;
  request.set_value(std::move(service));
  const auto status =
      Ask<google::protobuf::Int32Value>(channel_, Method::kStandardHealth, request, options);
  if (!status.ok()) return status.failure();
  return status->value() == kServing;
}

Expected<v1::HealthResponse> Client::Health(const CallOptions& options) const {
  return Ask<v1::HealthResponse>(channel_, Method::kHealth, v1::HealthRequest(), options);
}

Expected<v1::StatsResponse> Client::Stats(const CallOptions& options) const {
  return Ask<v1::StatsResponse>(channel_, Method::kStats, v1::StatsRequest(), options);
}

Expected<v1::ResetPoolResponse> Client::ResetPool(const CallOptions& options) const {
  return Ask<v1::ResetPoolResponse>(channel_, Method::kResetPool, v1::ResetPoolRequest(), options,
                                    v1::OUTCOME_UNKNOWN);
}

Expected<v1::ListDeadLettersResponse> Client::ListDeadLetters(
    const v1::ListDeadLettersRequest& request, const CallOptions& options) const {
  return Ask<v1::ListDeadLettersResponse>(channel_, Method::kListDeadLetters, request, options);
}

Expected<v1::RetryDeadLettersResponse> Client::RetryDeadLetters(
    const v1::RetryDeadLettersRequest& request, const CallOptions& options) const {
  return Ask<v1::RetryDeadLettersResponse>(channel_, Method::kRetryDeadLetters, request, options,
                                           v1::OUTCOME_UNKNOWN);
}

Expected<v1::DropDeadLettersResponse> Client::DropDeadLetters(
    const v1::DropDeadLettersRequest& request, const CallOptions& options) const {
  return Ask<v1::DropDeadLettersResponse>(channel_, Method::kDropDeadLetters, request, options,
                                          v1::OUTCOME_UNKNOWN);
}

Expected<v1::AdoptSpoolResponse> Client::AdoptSpool(const CallOptions& options) const {
  return Ask<v1::AdoptSpoolResponse>(channel_, Method::kAdoptSpool, v1::AdoptSpoolRequest(),
                                     options, v1::OUTCOME_UNKNOWN);
}

}  // namespace pgkeel::inline client_library
