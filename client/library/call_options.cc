#include "client/library/call_options.h"

#include <google/protobuf/util/time_util.h>

#include <utility>

#include "client/library/local_failure.h"

namespace pgkeel::inline client_library {

using google::protobuf::util::TimeUtil;

void FillInOptions(const CallOptions& options, std::optional<std::chrono::nanoseconds> time_left,
                   v1::CallOptions& wire) {
  // gRPC rounds its deadline up on the wire. With that alone, the service's explanation of a
  // timeout could arrive after the caller has stopped listening.
  if (time_left.has_value()) {
    *wire.mutable_timeout() = TimeUtil::NanosecondsToDuration(time_left->count());
  }
  if (options.leak_detection_timeout.has_value()) {
    *wire.mutable_leak_detection_timeout() =
        TimeUtil::NanosecondsToDuration(options.leak_detection_timeout->count());
  }
  wire.set_read_only(options.read_only);
  wire.set_isolation(options.isolation);
  wire.set_pinning(options.pinning);
  wire.set_deferrable(options.deferrable);
  wire.set_wait_for_database(options.wait_for_database.value_or(false));
  wire.set_fail_fast(!options.wait_for_database.value_or(true));
  wire.mutable_settings()->insert(options.settings.begin(), options.settings.end());
}

Expected<std::unique_ptr<Call>> OpenWithOptions(const std::shared_ptr<Channel>& channel,
                                                Method method, const CallOptions& options,
                                                v1::CallOptions& wire) {
  if (auto failure = CheckEncoding(options)) return *std::move(failure);
  Expected<std::unique_ptr<Call>> call = Call::Open(channel, method, options);
  if (call.ok()) FillInOptions(options, (*call)->TimeLeft(), wire);
  return call;
}

std::optional<v1::Failure> RefuseKey(const CallOptions& options, const std::string& call) {
  if (options.idempotency_key.empty() && !options.buffer_if_unavailable &&
      !options.generate_key.value_or(false)) {
    return std::nullopt;
  }
  return MakeFailure(v1::FAILURE_CODE_INVALID_REQUEST, v1::OUTCOME_NOT_EXECUTED,
                     call + " cannot have an idempotency key or be buffered.",
                     "Use Query or an atomic Batch.");
}

}  // namespace pgkeel::inline client_library
