#include "tests/support/listen_call.h"

namespace pgkeel::test {

ListenCall::ListenCall(const Server& server, const std::vector<std::string>& channels,
                       const StreamOptions& how)
    : stub_(how.Apply(server, context_)) {
  v1::ListenRequest request;
  request.mutable_channels()->Add(channels.begin(), channels.end());
  reader_ = stub_->Listen(&context_, request);
}

ListenCall::~ListenCall() { Cancel(); }

std::string ListenCall::Next() {
  v1::ListenResponse event;
  if (!reader_->Read(&event)) return kEnded;
  if (event.has_listening()) return kListening;
  if (event.has_notification()) {
    return event.notification().channel() + ": " + event.notification().payload();
  }
  if (event.gap().reason().empty()) return "unexplained " + event.ShortDebugString();
  return "gap " + v1::Gap::Cause_Name(event.gap().cause());
}

Ending ListenCall::Finish() {
  while (Next() != kEnded) {
  }
  return Ending(reader_->Finish());
}

}  // namespace pgkeel::test
