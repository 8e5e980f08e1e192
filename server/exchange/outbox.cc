#include "server/exchange/outbox.h"

#include <fmt/core.h>

#include <array>
#include <utility>

#include "google/protobuf/io/coded_stream.h"
#include "text/duration.h"

namespace pgkeel {

void Outbox::Add(std::string message) {
  bytes_ += message.capacity();
  messages_.push_back(std::move(message));
}

TimePoint Outbox::Flush(TimePoint now) {
  while (!messages_.empty() && writer_.Ready()) {
    bytes_ -= messages_.front().capacity();
    writer_.SendEncoded(std::move(messages_.front()));
    messages_.pop_front();
    last_sent_ = now;
  }
  if (drained()) return kNever;
  const Duration limit = config_.stream_idle_timeout;
  if (now < last_sent_ + limit) return last_sent_ + limit;
  stall_ = Transient(v1::FAILURE_CODE_TIMEOUT,
                     fmt::format("The caller read nothing for PGKEEL_STREAM_IDLE_TIMEOUT ({}).",
                                 FormatDuration(limit)),
                     "Keep reading the stream, or raise the limit.");
  return now;
}

void AppendField(int number, std::string_view bytes, std::string& message) {
  using google::protobuf::io::CodedOutputStream;
  std::array<std::uint8_t, 16> head{};
  std::uint8_t* end = CodedOutputStream::WriteTagToArray(number << 3 | 2, head.data());
  end = CodedOutputStream::WriteVarint64ToArray(bytes.size(), end);
  message.reserve(message.size() + head.size() + bytes.size());
  message.append(head.data(), end).append(bytes);
}

}  // namespace pgkeel
