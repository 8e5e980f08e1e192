#include "server/notifications/subscription.h"

#include <algorithm>
#include <utility>

namespace pgkeel {

void Subscription::Join(ChannelLog& log) {
  log.subscribers().insert(&call_.wakeup());
  cursors_.push_back({.log = &log});
}

void Subscription::Activate() {
  if (state_ == State::kOver) return;
  if (state_ == State::kStarting) {
    for (Cursor& cursor : cursors_) cursor.place = cursor.log->end();
    own_events_.emplace_back().response.mutable_listening();
  }
  state_ = State::kListening;
  call_.wakeup().Notify();
}

void Subscription::Interrupt(std::uint64_t last, const std::string& reason) {
  // One that has yet to listen again may have had notifications of a channel that it shares.
  if (state_ != State::kListening && state_ != State::kInterrupted) return;
  state_ = State::kInterrupted;
  AddGap(last, v1::Gap::CAUSE_CONNECTION_LOST, reason);
}

void Subscription::End(std::optional<Failure> failure) {
  if (std::exchange(state_, State::kOver) == State::kOver) return;
  for (const Cursor& cursor : cursors_) cursor.log->subscribers().erase(&call_.wakeup());
  cursors_.clear();
  own_events_.clear();
  failure_ = std::move(failure);
  call_.wakeup().Notify();
}

// The cursor with the oldest notification, or null.
Subscription::Cursor* Subscription::Earliest() {
  Cursor* earliest = nullptr;
  for (Cursor& cursor : cursors_) {
    if (cursor.place == nullptr || cursor.place->next == nullptr) continue;
    if (earliest == nullptr || cursor.place->sequence < earliest->place->sequence)
      earliest = &cursor;
  }
  return earliest;
}

bool Subscription::OwnEventPrecedes(const Cursor* cursor) const {
  return !own_events_.empty() &&
         (cursor == nullptr || own_events_.front().after < cursor->place->sequence);
}

bool Subscription::HasEvent() {
  const Cursor* earliest = Earliest();
  // A gap says that the subscription is working again, so it waits until that is true.
  if (OwnEventPrecedes(earliest))
    return state_ == State::kListening || !own_events_.front().response.has_gap();
  if (earliest != nullptr) return true;
  for (const Cursor& cursor : cursors_) cursor.log->ExpectWaiter();
  return false;
}

std::optional<std::string> Subscription::Take() {
  if (!HasEvent()) return std::nullopt;
  taken_at_ = Clock::now();
  Cursor* earliest = Earliest();
  if (OwnEventPrecedes(earliest)) {
    std::string encoded = own_events_.front().response.SerializeAsString();
    own_events_.pop_front();
    return encoded;
  }
  return std::exchange(earliest->place, earliest->place->next)->encoded;
}

Subscription::Backlog Subscription::backlog() const {
  Backlog backlog;
  for (const Cursor& cursor : cursors_) {
    if (cursor.place == nullptr || cursor.place->next == nullptr) continue;
    backlog.bytes += cursor.log->BytesFrom(*cursor.place);
    backlog.untouched_since = std::min(backlog.untouched_since, cursor.place->arrival);
  }
  backlog.untouched_since = std::max(backlog.untouched_since, taken_at_);
  return backlog;
}

void Subscription::Overflow() {
  if (Earliest() == nullptr) return;
  for (Cursor& cursor : cursors_) cursor.place = cursor.log->end();
  AddGap(0, v1::Gap::CAUSE_OVERFLOW, "The caller read too slowly, and its buffer overflowed.");
  call_.wakeup().Notify();
}

void Subscription::AddGap(std::uint64_t after, v1::Gap::Cause cause, const std::string& reason) {
  // With no notification to come between them, one gap stands for both.
  if (!own_events_.empty() && own_events_.back().response.has_gap() &&
      (Earliest() == nullptr || own_events_.back().after == after))
    return;
  OwnEvent& event = own_events_.emplace_back();
  event.after = after;
  event.response.mutable_gap()->set_cause(cause);
  event.response.mutable_gap()->set_reason(reason);
  stats_.Update([](Snapshot& now) { ++now.streams.gaps; });
}

}  // namespace pgkeel
