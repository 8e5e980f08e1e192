#include "server/postgres/canceller.h"

#include "server/config/config.h"

namespace pgkeel {
namespace {

constexpr Duration kCancelInterval = 50ms;

}  // namespace

TimePoint Canceller::Send(TimePoint now) {
  if (last_ != nullptr && last_->state() != CancelRequest::State::kDelivered) return kNever;
  if (now < next_) return next_;
  next_ = now + kCancelInterval;
  ++sent_;
  last_ = std::make_unique<CancelRequest>(loop_, connection_, changed_);
  return kNever;
}

std::optional<CancelRequest::State> Canceller::state() const {
  return last_ == nullptr ? std::nullopt : std::optional(last_->state());
}

void Canceller::Forget() {
  last_.reset();
  sent_ = 0;
  wanted_since_ = kNever;
  next_ = kLongAgo;
}

}  // namespace pgkeel
