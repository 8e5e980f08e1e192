#include "server/session/inbox.h"

#include <utility>

namespace pgkeel {
namespace {

constexpr std::size_t kMaxRequestsAhead = 64;
constexpr std::size_t kMaxBytesAhead = std::size_t{1} << 20;

}  // namespace

bool IsPartOfStep(const v1::SessionRequest& request) {
  return request.has_copy_data() || request.has_copy_done() || request.has_cancel();
}

void SessionInbox::Fill() {
  while (!closed_ && requests_.size() < kMaxRequestsAhead && bytes_ < kMaxBytesAhead) {
    const MessageReader::State state = reader_.Poll();
    if (state == MessageReader::State::kWaiting) return;
    Request request;
    if (state == MessageReader::State::kMessage) request.refusal = reader_.Take(request.message);
    // Later steps must not run without the options.
    if (request.refusal && (!reader_.CanReadOn() || request.message.has_options()))
      bad_request_ = request.refusal;
    closed_ = state == MessageReader::State::kClosed || bad_request_;
    if (closed_) return;
    request.memory = reader_.TakeMemory();
    if (request.message.has_cancel()) {
      cancelled_ = steps_ > 0;
      continue;
    }
    if (!IsPartOfStep(request.message)) ++steps_;
    bytes_ += request.memory.bytes();
    requests_.push_back(std::move(request));
  }
}

const SessionInbox::Request* SessionInbox::Peek() {
  Fill();
  return requests_.empty() ? nullptr : &requests_.front();
}

SessionInbox::Request SessionInbox::Take() {
  Request request = std::move(requests_.front());
  requests_.pop_front();
  bytes_ -= request.memory.bytes();
  Fill();
  return request;
}

const SessionInbox::Request* SessionInbox::NextStep() {
  Fill();
  while (!requests_.empty() && IsPartOfStep(requests_.front().message)) Take();
  return requests_.empty() ? nullptr : &requests_.front();
}

std::optional<SessionInbox::Request> SessionInbox::BeginStep() {
  return NextStep() == nullptr ? std::nullopt : std::optional(Take());
}

void SessionInbox::EndStep() {
  Fill();  // a cancel that has arrived is for this step, and not for the next
  --steps_;
  cancelled_ = false;
}

bool SessionInbox::StepCancelled() {
  Fill();
  return cancelled_;
}

}  // namespace pgkeel
