#include "server/runtime/spare_blocks.h"

#include <malloc.h>

#include <algorithm>
#include <cstdlib>
#include <new>
#include <utility>

namespace pgkeel {
namespace {

// glibc's blocks hold 24 bytes, or 40, or 56, and so on.
constexpr std::size_t kSmallestBlock = 24;
constexpr std::size_t kBlockStep = 16;
// So that a size which this thread only frees leaves room for the others.
constexpr std::size_t kMostOfASize = 128;
// Small blocks count for more, to bound their number.
constexpr std::size_t kLeastWeight = 512;
constexpr std::size_t kMostWeight = std::size_t{1} << 20;
constexpr std::size_t kIdleWeight = std::size_t{32} << 10;  // not worth waking for

// NOLINTNEXTLINE(cppcoreguidelines-avoid-non-const-global-variables): `new` has no other context
constinit thread_local SpareBlocks* threads_spares = nullptr;

std::size_t WeightOn(std::size_t shelf) { return std::max(shelf * kBlockStep, kLeastWeight); }

}  // namespace

// NOLINTBEGIN(cppcoreguidelines-no-malloc,cppcoreguidelines-owning-memory): this lies beneath `new`
SpareBlocks::SpareBlocks() { threads_spares = this; }

SpareBlocks::~SpareBlocks() {
  threads_spares = nullptr;
  FreeAll();
}

void SpareBlocks::FreeAll() {
  for (Shelf& shelf : shelves_) {
    while (shelf.top != nullptr) std::free(std::exchange(shelf.top, shelf.top->next));
    shelf.count = 0;
  }
  weight_ = 0;
}

TimePoint SpareBlocks::Expire(TimePoint now) {
  if (now >= expires_) {
    FreeAll();
    expires_ = now + std::chrono::seconds(1);
  }
  return weight_ > kIdleWeight ? expires_ : kNever;
}

void* SpareBlocks::Take(std::size_t bytes) {
  const std::size_t index =
      bytes <= kSmallestBlock ? 0 : (bytes - kSmallestBlock - 1) / kBlockStep + 1;
  if (index >= shelves_.size() || shelves_.at(index).top == nullptr) return nullptr;
  Shelf& shelf = shelves_.at(index);
  --shelf.count;
  weight_ -= WeightOn(index);
  return std::exchange(shelf.top, shelf.top->next);
}

bool SpareBlocks::Keep(void* block) {
  const std::size_t bytes = malloc_usable_size(block);
  const std::size_t index = (bytes - kSmallestBlock) / kBlockStep;
  if (bytes < kSmallestBlock || index >= shelves_.size()) return false;
  Shelf& shelf = shelves_.at(index);
  if (shelf.count >= kMostOfASize || weight_ + WeightOn(index) > kMostWeight) return false;
  ++shelf.count;
  weight_ += WeightOn(index);
  shelf.top = new (block) Spare{shelf.top};
  return true;
}

}  // namespace pgkeel

// A sanitizer must see each block's end. The other forms of `new` and `delete` call these.
#ifndef PGKEEL_SANITIZED
void* operator new(std::size_t bytes) {
  pgkeel::SpareBlocks* const spares = pgkeel::threads_spares;
  void* block = spares == nullptr ? nullptr : spares->Take(bytes);
  if (block == nullptr) block = std::malloc(std::max<std::size_t>(bytes, 1));
  if (block == nullptr) throw std::bad_alloc();
  return block;
}

void operator delete(void* block) noexcept {
  pgkeel::SpareBlocks* const spares = pgkeel::threads_spares;
  if (spares == nullptr || !spares->Keep(block)) std::free(block);
}

void operator delete(void* block, std::size_t /*bytes*/) noexcept { operator delete(block); }
#endif
// NOLINTEND(cppcoreguidelines-no-malloc,cppcoreguidelines-owning-memory)
