#include "server/runtime/memory_budget.h"

#include <algorithm>
#include <limits>
#include <utility>

namespace pgkeel {
namespace {

// A refused reservation leaves room for this many of its own size, and for more that are smaller.
constexpr std::size_t kHeadroomFactor = 64;

}  // namespace

std::size_t MemoryBudget::Headroom(std::size_t bytes) const {
  const std::size_t all = (limit_ - std::min<std::size_t>(limit_, counts_->by_streams)) / 4;
  return std::min(all, bytes * kHeadroomFactor);
}

bool MemoryBudget::TermAllows(std::size_t more, std::size_t bytes) const {
  if (term_ == Term::kBrief) return true;
  if (term_ == Term::kStream && counts_->by_streams + more > limit_ / 4 * 3) return false;
  const std::size_t all = Headroom(limit_);
  return counts_->lasting + more + all + all / 8 + Headroom(bytes) / 8 <= limit_;
}

// Unsigned arithmetic wraps, so this also subtracts.
void MemoryBudget::CountTerm(std::size_t more) {
  if (term_ != Term::kBrief) counts_->lasting += more;
  if (term_ == Term::kStream) counts_->by_streams += more;
}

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
  if (budget_ == nullptr || bytes <= bytes_) return Grow(bytes, 0);
  if (budget_->TermAllows(bytes - bytes_, bytes)) return Grow(bytes, budget_->Headroom(bytes));
  ++budget_->counts_->refusals;
  return false;
}

bool Reservation::ResizeUrgently(std::size_t bytes) {
  return Grow(bytes, budget_ == nullptr ? 0 : budget_->Headroom(budget_->limit_) / 4);
}

bool Reservation::Grow(std::size_t bytes, std::size_t headroom) {
  if (budget_ == nullptr || bytes <= bytes_) {
    Force(bytes);
    return true;
  }
  MemoryBudget::Counts& counts = *budget_->counts_;
  const std::size_t more = bytes - bytes_;
  std::size_t used = counts.used;
  while (bytes <= most() && used + more <= budget_->limit_ - headroom) {
    if (!counts.used.compare_exchange_weak(used, used + more)) continue;
    budget_->CountTerm(more);
    bytes_ = bytes;
    return true;
  }
  ++counts.refusals;
  return false;
}

void Reservation::Force(std::size_t bytes) {
  if (budget_ != nullptr && bytes != bytes_) {
    budget_->counts_->used += bytes - bytes_;
    budget_->CountTerm(bytes - bytes_);
  }
  bytes_ = bytes;
}

}  // namespace pgkeel
