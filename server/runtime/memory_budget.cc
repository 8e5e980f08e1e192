#include "server/runtime/memory_budget.h"

#include <algorithm>
#include <limits>
#include <utility>

namespace pgkeel {
namespace {

// A refused reservation leaves room for this many of its own size, and for more that are smaller.
constexpr std::size_t kHeadroomFactor = 64;

}  // namespace

Reservation::Reservation(Reservation&& other) noexcept
    : budget_(other.budget_), bytes_(std::exchange(other.bytes_, 0)) {}

Reservation& Reservation::operator=(Reservation&& other) noexcept {
  const std::size_t taken = std::exchange(other.bytes_, 0);
  Force(0);
  budget_ = other.budget_;
  bytes_ = taken;
  return *this;
}

std::size_t Reservation::most() const {
  if (budget_ == nullptr) return std::numeric_limits<std::size_t>::max();
  // Short of the ceiling, so that what grows step by step finds that it can never fit, although
  // others always hold a little.
  return budget_->limit_ / 3 * 2;
}

bool Reservation::Resize(std::size_t bytes) {
  if (budget_ == nullptr || bytes <= bytes_) {
    Force(bytes);
    return true;
  }
  const std::size_t ceiling =
      budget_->limit_ - std::min(budget_->limit_ / 4, bytes * kHeadroomFactor);
  const std::size_t more = bytes - bytes_;
  std::size_t used = budget_->used_;
  while (bytes <= most() && used + more <= ceiling) {
    if (!budget_->used_.compare_exchange_weak(used, used + more)) continue;
    bytes_ = bytes;
    return true;
  }
  ++budget_->refusals_;
  return false;
}

void Reservation::Force(std::size_t bytes) {
  // Unsigned arithmetic wraps, so this also subtracts.
  if (budget_ != nullptr && bytes != bytes_) budget_->used_ += bytes - bytes_;
  bytes_ = bytes;
}

}  // namespace pgkeel
