#include "tests/support/multiplex_stream.h"

#include <sstream>
#include <stdexcept>
#include <utility>

#include "tests/support/values.h"

namespace pgkeel::test {

std::string MultiplexedAnswer::Text() const {
  if (!message.has_query()) return (std::ostringstream() << *this).str();
  return result().rows().empty() ? result().command_tag() : ToText(result().rows(0).values().at(0));
}

std::ostream& operator<<(std::ostream& stream, const MultiplexedAnswer& answer) {
  if (answer.ended) return stream << "ended " << answer.failure.ShortDebugString();
  return stream << answer.message.ShortDebugString().substr(0, 1000);
}

void AddCall(v1::MultiplexRequest& message, std::uint64_t id, const v1::QueryRequest& request) {
  v1::MultiplexCall& call = *message.add_calls();
  call.set_id(id);
  *call.mutable_query() = request;
}

void AddCall(v1::MultiplexRequest& message, std::uint64_t id, const v1::BatchRequest& request) {
  v1::MultiplexCall& call = *message.add_calls();
  call.set_id(id);
  *call.mutable_batch() = request;
}

MultiplexStream::MultiplexStream(const Server& server, const StreamOptions& how)
    : stub_(how.Apply(server, context_)), stream_(stub_->Multiplex(&context_)) {}

bool MultiplexStream::SendCancel(std::uint64_t id) {
  v1::MultiplexRequest message;
  message.add_cancel_ids(id);
  return Send(message);
}

bool MultiplexStream::Read() {
  v1::MultiplexResponse message;
  if (ending_ || !stream_->Read(&message)) return false;
  ++messages_;
  closing_ = closing_ || message.closing();
  for (v1::MultiplexAnswer& answer : *message.mutable_answers()) {
    const std::uint64_t id = answer.id();
    if (!answers_.emplace(id, std::move(answer)).second)
      throw std::runtime_error("two answers have the id " + std::to_string(id));
  }
  return true;
}

MultiplexedAnswer MultiplexStream::Await(std::uint64_t id) {
  while (!answers_.contains(id)) {
    if (!Read()) return {.failure = Finish().failure, .ended = true};
  }
  MultiplexedAnswer answer{.message = std::move(answers_.extract(id).mapped())};
  answer.failure = answer.message.failure();
  return answer;
}

bool MultiplexStream::AwaitClosing() {
  while (!closing_ && Read()) {
  }
  return closing_;
}

Ending MultiplexStream::Close() {
  if (!ending_) SendNoMore();
  return Finish();
}

Ending MultiplexStream::Finish() {
  if (ending_) return *ending_;
  while (Read()) {
  }
  return ending_.emplace(stream_->Finish());
}

}  // namespace pgkeel::test
