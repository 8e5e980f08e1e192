#include "server/runtime/memory_budget.h"

#include <algorithm>
#include <array>
#include <limits>
#include <map>
#include <mutex>
#include <utility>

namespace pgkeel {
namespace {

// A refused reservation leaves room for this many of its own size, and for more that are smaller.
constexpr std::size_t kHeadroomFactor = 64;
// Callers past this many share one part.
constexpr std::size_t kMaxParts = 10'000;

}  // namespace

struct MemoryBudget::Part {
  std::atomic<std::size_t> used = 0;
  std::array<std::unique_ptr<MemoryBudget>, 3> by_term;
};

struct MemoryBudget::Whole {
  std::atomic<std::size_t> used = 0;
  std::atomic<std::size_t> lasting = 0;     // of that, all that is not brief
  std::atomic<std::size_t> by_streams = 0;  // and of that
  std::atomic<std::uint64_t> refusals = 0;
  std::mutex mutex;
  std::map<std::string, Part> parts;
};

MemoryBudget::MemoryBudget(std::size_t limit)
    : limit_(limit), owned_(std::make_unique<Whole>()), whole_(*owned_) {}

MemoryBudget::MemoryBudget(Whole& whole, std::size_t limit, Term term,
                           std::atomic<std::size_t>* by_caller)
    : limit_(limit), term_(term), whole_(whole), by_caller_(by_caller) {}

MemoryBudget::~MemoryBudget() = default;

std::size_t MemoryBudget::used() const { return whole_.used; }

std::uint64_t MemoryBudget::refusals() const { return whole_.refusals; }

MemoryBudget& MemoryBudget::For(const std::string& caller, Term term) {
  const std::lock_guard lock(whole_.mutex);
  const bool has_own = whole_.parts.size() < kMaxParts || whole_.parts.contains(caller);
  Part& part = has_own ? whole_.parts[caller] : whole_.parts["(other)"];
  std::unique_ptr<MemoryBudget>& view = part.by_term.at(static_cast<std::size_t>(term));
  if (view == nullptr)
    view.reset(new MemoryBudget(whole_, limit_, term, caller.empty() ? nullptr : &part.used));
  return *view;
}

std::size_t MemoryBudget::Headroom(std::size_t bytes) const {
  const std::size_t all = (limit_ - std::min<std::size_t>(limit_, whole_.by_streams)) / 4;
  return std::min(all, bytes * kHeadroomFactor);
}

std::size_t MemoryBudget::Ceiling(std::size_t more, std::size_t bytes) const {
  const auto own_part_of = [&](std::size_t room) -> std::size_t {
    if (by_caller_ == nullptr) return 0;
    const double part =
        static_cast<double>(*by_caller_ + more) / static_cast<double>(whole_.used + more);
    return static_cast<std::size_t>(static_cast<double>(room) * std::min(part, 1.0));
  };
  const std::size_t all = Headroom(limit_);
  if (term_ != Term::kBrief) {
    const std::size_t wanted = more + own_part_of(limit_ / 16);
    if (term_ == Term::kStream && whole_.by_streams + wanted > limit_ / 4 * 3) return 0;
    if (whole_.lasting + wanted + all + all / 8 + Headroom(bytes) / 8 > limit_) return 0;
  }
  return limit_ - (by_caller_ == nullptr ? Headroom(bytes)
                                         : own_part_of(std::max(Headroom(bytes), all / 2)));
}

// Unsigned arithmetic wraps, so this also subtracts.
void MemoryBudget::CountParts(std::size_t more) {
  if (term_ != Term::kBrief) whole_.lasting += more;
  if (term_ == Term::kStream) whole_.by_streams += more;
  if (by_caller_ != nullptr) *by_caller_ += more;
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

bool Reservation::Resize(std::size_t bytes) { return Grow(bytes, /*urgently=*/false); }

bool Reservation::ResizeUrgently(std::size_t bytes) { return Grow(bytes, /*urgently=*/true); }

bool Reservation::Grow(std::size_t bytes, bool urgently) {
  if (budget_ == nullptr || bytes <= bytes_) {
    Force(bytes);
    return true;
  }
  MemoryBudget::Whole& whole = budget_->whole_;
  const std::size_t more = bytes - bytes_;
  const std::size_t ceiling = urgently ? budget_->limit_ - budget_->Headroom(budget_->limit_) / 4
                                       : budget_->Ceiling(more, bytes);
  std::size_t used = whole.used;
  while (bytes <= most() && used + more <= ceiling) {
    if (!whole.used.compare_exchange_weak(used, used + more)) continue;
    budget_->CountParts(more);
    bytes_ = bytes;
    return true;
  }
  ++whole.refusals;
  return false;
}

void Reservation::Force(std::size_t bytes) {
  if (budget_ != nullptr && bytes != bytes_) {
    budget_->whole_.used += bytes - bytes_;
    budget_->CountParts(bytes - bytes_);
  }
  bytes_ = bytes;
}

}  // namespace pgkeel
