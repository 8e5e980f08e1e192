// A stream's encoded responses, on their way to a caller who may be slow to take them.
#ifndef PGKEEL_SERVER_EXCHANGE_OUTBOX_H_
#define PGKEEL_SERVER_EXCHANGE_OUTBOX_H_

#include <deque>
#include <optional>
#include <string>

#include "server/config/config.h"
#include "server/pool/message_streams.h"

namespace pgkeel {

class Outbox {
 public:
  Outbox(const TimeConfig& config, MessageWriter& writer) : config_(config), writer_(writer) {}

  void Add(std::string message);
  // Sends what the transport will take. Returns when the caller will have been idle for too long.
  TimePoint Flush(TimePoint now);
  // Set from then on.
  const std::optional<Failure>& stall() const { return stall_; }

  bool empty() const { return messages_.empty(); }
  bool drained() const { return empty() && writer_.Ready(); }
  std::size_t bytes() const { return bytes_; }
  TimePoint last_sent() const { return last_sent_; }

 private:
  const TimeConfig& config_;
  MessageWriter& writer_;
  std::deque<std::string> messages_;
  std::size_t bytes_ = 0;
  TimePoint last_sent_ = Clock::now();
  std::optional<Failure> stall_;
};

// Appends a field of bytes, or of an encoded message, to an encoded message.
void AppendField(int number, std::string_view bytes, std::string& message);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_OUTBOX_H_
