// While one of these lives, its thread's `delete` keeps small blocks for that thread's next `new`.
// A thread may have only one.
//
// A call makes about a hundred such blocks, and calls come in bursts. glibc's own quick path holds
// seven of a size, none over 1 KiB, and a running program cannot change that. Another allocator
// would lose what the memory limits rely on: glibc grows a large buffer without copying it.
#ifndef PGKEEL_SERVER_RUNTIME_SPARE_BLOCKS_H_
#define PGKEEL_SERVER_RUNTIME_SPARE_BLOCKS_H_

#include <array>
#include <cstddef>

#include "server/runtime/clock.h"

namespace pgkeel {

class SpareBlocks {
 public:
  SpareBlocks();
  SpareBlocks(const SpareBlocks&) = delete;
  SpareBlocks& operator=(const SpareBlocks&) = delete;
  ~SpareBlocks();

  // Null if it has none that large.
  void* Take(std::size_t bytes);
  // `block` is from malloc. False if it is not kept.
  bool Keep(void* block);
  // Frees them all every second, since each keeps its page from being given back. Returns when to
  // call it again, at the latest.
  TimePoint Expire(TimePoint now);

 private:
  struct Spare {
    Spare* next;
  };
  struct Shelf {
    Spare* top = nullptr;
    std::size_t count = 0;
  };

  void FreeAll();

  TimePoint expires_ = kLongAgo;
  std::array<Shelf, 512> shelves_;  // by size
  std::size_t weight_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_SPARE_BLOCKS_H_
