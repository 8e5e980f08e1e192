// The two directions of a streaming call. Each notifies the call's wakeup when it changes.
#ifndef PGKEEL_SERVER_CONTEXT_MESSAGE_STREAMS_H_
#define PGKEEL_SERVER_CONTEXT_MESSAGE_STREAMS_H_

#include <cstdint>
#include <optional>
#include <string>

#include "google/protobuf/message.h"
#include "server/policy/failure.h"
#include "server/runtime/memory_budget.h"

namespace pgkeel {

class MessageWriter {
 public:
  virtual ~MessageWriter() = default;

  // False until the transport has taken the last message.
  virtual bool Ready() const = 0;
  virtual void Send(const google::protobuf::Message& message) = 0;  // only when ready
  virtual void SendEncoded(std::string message) = 0;                // likewise
  // The stream is about to end, and is cut off if the caller has not read all of it by `time`.
  virtual void CutOffAt(TimePoint time) = 0;
};

class MessageReader {
 public:
  enum class State : std::uint8_t { kWaiting, kMessage, kClosed };

  virtual ~MessageReader() = default;

  // Asks for the next message, if that has not been done.
  virtual State Poll() = 0;
  // After kMessage. A failure if the message is malformed or too large.
  virtual std::optional<Failure> Take(google::protobuf::Message& message) = 0;
  // Asks that a message that finds no room should not end the stream. More is spent on that while
  // the stream `holds_state` that would be lost with it.
  virtual void SurviveRefusals(bool holds_state) = 0;
  // After a failure of Take: whether that was done. The message then has the fields that were sent,
  // but empty.
  virtual bool CanReadOn() const = 0;
  // What covers the message that was taken, for one that is kept past the next.
  virtual Reservation TakeMemory() = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONTEXT_MESSAGE_STREAMS_H_
