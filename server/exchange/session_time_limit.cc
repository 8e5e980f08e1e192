#include "server/exchange/session_time_limit.h"

namespace pgkeel {
namespace {

// After that many, a rollback to a very old savepoint may leave its step's limit in force.
constexpr std::size_t kMaxValues = 10'000;

}  // namespace

Duration SessionTimeLimit::Choose(Duration left, Duration own) {
  if (own > 0s && own <= left) return own;
  if (own_limits_.size() >= kMaxValues) own_limits_.clear();
  // A few milliseconds more do no harm, since the service has its own timer.
  for (Duration value = left;; value += 1ms) {
    if (value % 10ms == 0s || value == baseline_) continue;
    if (own_limits_.try_emplace(value, own).first->second == own) return value;
  }
}

Duration SessionTimeLimit::OwnLimit(Duration in_force) const {
  if (in_force == baseline_) return 0s;
  const auto found = own_limits_.find(in_force);
  return found == own_limits_.end() ? in_force : found->second;
}

}  // namespace pgkeel
