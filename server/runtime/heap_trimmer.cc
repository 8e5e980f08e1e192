#include "server/runtime/heap_trimmer.h"

#include <malloc.h>

#include <chrono>
#include <condition_variable>
#include <mutex>

namespace pgkeel {

std::jthread StartHeapTrimmer() {
  // NOLINTBEGIN(concurrency-mt-unsafe): other threads only read these
  // Each thread that opens a connection would get an arena, whose end no trimming gives back.
  mallopt(M_ARENA_MAX, 3);
  // Left to itself, glibc raises these as large blocks are freed, until each such end keeps 64 MiB.
  mallopt(M_MMAP_THRESHOLD, 4 << 20);
  mallopt(M_TRIM_THRESHOLD, 8 << 20);
  // NOLINTEND(concurrency-mt-unsafe)
  return std::jthread([](const std::stop_token& stop) {
    std::mutex mutex;
    std::unique_lock lock(mutex);
    std::condition_variable_any pause;
    while (!pause.wait_for(lock, stop, std::chrono::seconds(5),
                           [&] { return stop.stop_requested(); })) {
      malloc_trim(0);
    }
  });
}

}  // namespace pgkeel
