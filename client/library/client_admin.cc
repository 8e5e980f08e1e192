// The calls of Client that look at or operate one replica.
#include <google/protobuf/util/time_util.h>
#include <google/protobuf/wrappers.pb.h>

#include "client/library/call.h"
#include "pgkeel/client.h"

namespace pgkeel::inline client_library {
namespace {

template <typename Response>
Expected<Response> Ask(const std::shared_ptr<Channel>& channel, Method method,
                       const google::protobuf::MessageLite& request, const CallOptions& options,
                       v1::Outcome if_lost = v1::OUTCOME_NOT_EXECUTED) {
  const CallOptions used{
      .timeout = options.timeout, .stop = options.stop, .traceparent = options.traceparent};
  return Exchange<Response>(Call::Open(channel, method, used), request, if_lost);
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

Expected<v1::PauseResponse> Client::Pause(std::optional<std::chrono::nanoseconds> limit,
                                          const CallOptions& options) const {
  v1::PauseRequest request;
  if (limit.has_value()) {
    *request.mutable_limit() =
        google::protobuf::util::TimeUtil::NanosecondsToDuration(limit->count());
  }
  return Ask<v1::PauseResponse>(channel_, Method::kPause, request, options, v1::OUTCOME_UNKNOWN);
}

Expected<v1::ResumeResponse> Client::Resume(const CallOptions& options) const {
  return Ask<v1::ResumeResponse>(channel_, Method::kResume, v1::ResumeRequest(), options,
                                 v1::OUTCOME_UNKNOWN);
}

Expected<v1::ListCallsResponse> Client::ListCalls(const CallOptions& options) const {
  return Ask<v1::ListCallsResponse>(channel_, Method::kListCalls, v1::ListCallsRequest(), options);
}

Expected<v1::CancelCallResponse> Client::CancelCall(std::uint64_t id,
                                                    const CallOptions& options) const {
  v1::CancelCallRequest request;
  request.set_id(id);
  return Ask<v1::CancelCallResponse>(channel_, Method::kCancelCall, request, options,
                                     v1::OUTCOME_UNKNOWN);
}

Expected<v1::ListStatementsResponse> Client::ListStatements(
    const v1::ListStatementsRequest& request, const CallOptions& options) const {
  return Ask<v1::ListStatementsResponse>(channel_, Method::kListStatements, request, options);
}

Expected<v1::ListCallersResponse> Client::ListCallers(const CallOptions& options) const {
  return Ask<v1::ListCallersResponse>(channel_, Method::kListCallers, v1::ListCallersRequest(),
                                      options);
}

Expected<v1::ReloadResponse> Client::Reload(const CallOptions& options) const {
  return Ask<v1::ReloadResponse>(channel_, Method::kReload, v1::ReloadRequest(), options,
                                 v1::OUTCOME_UNKNOWN);
}

Expected<v1::GetConfigResponse> Client::GetConfig(const CallOptions& options) const {
  return Ask<v1::GetConfigResponse>(channel_, Method::kGetConfig, v1::GetConfigRequest(), options);
}

}  // namespace pgkeel::inline client_library
