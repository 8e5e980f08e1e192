// One gRPC call, as the handlers see it: no gRPC types, and no completion queue.
#ifndef PGKEEL_SERVER_FRONT_GRPC_WIRE_H_
#define PGKEEL_SERVER_FRONT_GRPC_WIRE_H_

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "server/access/access.h"
#include "server/context/call.h"
#include "server/context/message_streams.h"

namespace pgkeel {

// As an MessageReader, it gives a unary call's request at once, after Receive. A stream's
// MessageReader and MessageWriter need an attached call, and so the loop; everything else may also
// be used on the thread that the call arrived on.
class Wire : public MessageReader, public MessageWriter {
 public:
  virtual TimePoint arrival() const = 0;
  virtual std::optional<TimePoint> deadline() const = 0;
  virtual std::string peer() const = 0;
  virtual Credentials credentials() const = 0;
  virtual std::string Header(std::string_view name) const = 0;  // empty if absent

  // Lets the call's body in: until this, none of it is read. `then` runs on the thread that the
  // call arrived on, at once if the caller sends a stream, and otherwise when its request is there.
  // If the call or its request is refused, Take says why.
  using Receiver = std::function<void(const std::shared_ptr<Wire>&)>;
  virtual void Receive(Receiver then) = 0;

  // Until it is called again with null, `call` is woken by each event and told if the caller goes.
  virtual void Attach(Call* call) = 0;

  // Exactly one of these ends the call. `response` is null for a stream.
  virtual void Finish(const google::protobuf::Message* response) = 0;
  virtual void Fail(const Failure& failure) = 0;
  virtual void FailAsNotFound(const std::string& message) = 0;  // as grpc.health.v1 prescribes
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_WIRE_H_
