#include "server/notifications/subscription.h"

#include <utility>

namespace pgkeel {
namespace {

constexpr std::size_t kMaxBufferBytes = std::size_t{1} << 20;
// Beyond its text, with the allocator's overhead.
constexpr std::size_t kBytesPerEvent = 96;

}  // namespace

ListenEvent::ListenEvent(const v1::ListenResponse& response, MemoryBudget* budget)
    : encoded(response.SerializeAsString()), is_gap(response.has_gap()), memory(budget) {
  memory.Force(encoded.size() + kBytesPerEvent);
}

void Subscription::Activate() {
  const State before = state_;
  if (before == State::kOver) return;
  state_ = State::kListening;
  if (before == State::kInterrupted) AddGap(v1::Gap::CAUSE_CONNECTION_LOST, interruption_);
  if (before != State::kStarting) return;
  v1::ListenResponse response;
  response.mutable_listening();
  Add(std::make_shared<ListenEvent>(response, call_.memory()));
}

void Subscription::Interrupt(const std::string& reason) {
  if (state_ != State::kListening) return;
  state_ = State::kInterrupted;
  interruption_ = reason;
}

void Subscription::End(std::optional<Failure> failure) {
  if (std::exchange(state_, State::kOver) == State::kOver) return;
  failure_ = std::move(failure);
  call_.wakeup().Notify();
}

// When memory is short, the budget refuses the fullest buffers first.
bool Subscription::HasRoomFor(const ListenEvent& event) const {
  const std::size_t bytes = bytes_ + event.memory.bytes();
  return events_.empty() || (bytes <= kMaxBufferBytes && Reservation(call_.memory()).Resize(bytes));
}

void Subscription::Offer(const std::shared_ptr<const ListenEvent>& event) {
  if (state_ != State::kListening) return;
  if (HasRoomFor(*event)) {
    Add(event);
  } else {
    AddGap(v1::Gap::CAUSE_OVERFLOW, "The caller read too slowly, and its buffer overflowed.");
  }
}

void Subscription::AddGap(v1::Gap::Cause cause, const std::string& reason) {
  if (!events_.empty() && events_.back()->is_gap) return;
  v1::ListenResponse response;
  response.mutable_gap()->set_cause(cause);
  response.mutable_gap()->set_reason(reason);
  Add(std::make_shared<ListenEvent>(response, call_.memory()));
  stats_.Update([](Snapshot& now) { ++now.streams.gaps; });
}

void Subscription::Add(std::shared_ptr<const ListenEvent> event) {
  bytes_ += event->memory.bytes();
  events_.push_back(std::move(event));
  memory_.Force(events_.size() * sizeof(events_.front()));
  call_.wakeup().Notify();
}

std::optional<std::string> Subscription::Take() {
  if (events_.empty()) return std::nullopt;
  std::string encoded = events_.front()->encoded;
  bytes_ -= events_.front()->memory.bytes();
  events_.pop_front();
  memory_.Force(events_.size() * sizeof(events_.front()));
  return encoded;
}

}  // namespace pgkeel
