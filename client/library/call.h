// One RPC of any kind.
#ifndef PGKEEL_CLIENT_LIBRARY_CALL_H_
#define PGKEEL_CLIENT_LIBRARY_CALL_H_

#include <google/protobuf/message_lite.h>

#include <chrono>
#include <cstddef>
#include <memory>
#include <optional>
#include <stop_token>
#include <string>

#include "client/library/method.h"
#include "pgkeel/expected.h"
#include "pgkeel/options.h"

namespace pgkeel::inline client_library {

class Channel;

// The most COPY data in one message.
inline constexpr std::size_t kCopyMessageBytes = std::size_t{128} << 10;

// Every wait ends: by the deadline, by the stop token, or when the service proves frozen.
// Destroying an unfinished call cancels it.
class Call {
 public:
  // Waits for a connection and sends nothing, so a failure here is always NOT_EXECUTED.
  static Expected<std::unique_ptr<Call>> Open(std::shared_ptr<Channel> channel, Method method,
                                              const CallOptions& options);

  Call() = default;
  Call(const Call&) = delete;
  Call& operator=(const Call&) = delete;
  virtual ~Call() = default;

  // What is left of the timeout, if there is one. It may be negative.
  virtual std::optional<std::chrono::nanoseconds> TimeLeft() const = 0;

  // For a stream that lasts: ends the call's own timeout, and bounds the waits from now on. The
  // service is to end the step at `timeout` or when told of `stop`. If it is still silent some time
  // after either, the call gives up.
  virtual void StartStep(std::optional<std::chrono::nanoseconds> timeout, std::stop_token stop) = 0;

  // Sends a message without waiting. If it cannot be sent, the next Read() is false.
  // `if_lost` is the outcome from now on, should the call end without the service's own Failure.
  virtual void Write(const google::protobuf::MessageLite& message, v1::Outcome if_lost) = 0;
  virtual void WriteLast(const google::protobuf::MessageLite& message, v1::Outcome if_lost) = 0;

  virtual void SetOutcomeIfLost(v1::Outcome if_lost) = 0;
  virtual void CloseWrites() = 0;

  // Whether Read() would return at once. Waits for that up to `limit`, or until `wake` fires.
  virtual bool Readable(std::chrono::nanoseconds limit, const std::stop_token& wake) = 0;
  bool Readable(std::chrono::nanoseconds limit) { return Readable(limit, {}); }

  // False when no message will follow.
  virtual bool Read(google::protobuf::MessageLite& message) = 0;

  // Waits for the status, which must be all that is left to come. May be repeated.
  virtual Expected<void> Finish() = 0;

  // Finish() for a call that ended before the message that was due, so that OK is a failure too.
  virtual v1::Failure FinishEarly() = 0;

  // After Finish(): the failure is the service's own account.
  virtual bool EndedByService() const = 0;

  virtual void Cancel() = 0;

  // Ends the call because the message that was just read makes no sense.
  virtual void RejectMessage() = 0;
};

// Sends the only request of a call, and waits for its only response.
template <typename Response>
Expected<Response> Exchange(Expected<std::unique_ptr<Call>> opened,
                            const google::protobuf::MessageLite& request, v1::Outcome if_lost) {
  if (!opened.ok()) return opened.failure();
  Call& call = **opened;
  call.WriteLast(request, if_lost);
  Response response;
  if (!call.Read(response)) return call.FinishEarly();
  if (const Expected<void> status = call.Finish(); !status.ok()) return status.failure();
  return response;
}

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_CALL_H_
