#include "tests/support/eventually.h"

#include <algorithm>
#include <thread>

namespace pgkeel::test {

bool Eventually(const std::function<bool()>& condition, std::chrono::nanoseconds bound) {
  const auto end = std::chrono::steady_clock::now() + bound;
  for (auto pause = 1ms; !condition(); pause = std::min(pause * 2, 10ms)) {
    if (std::chrono::steady_clock::now() >= end) return false;
    std::this_thread::sleep_for(pause);
  }
  return true;
}

}  // namespace pgkeel::test
