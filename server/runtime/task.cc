#include "server/runtime/task.h"

#include <array>
#include <new>
#include <vector>

namespace pgkeel::task_internal {
namespace {

constexpr std::size_t kFrameStep = 64;
constexpr std::size_t kFrameSizes = 128;
#ifdef __SANITIZE_ADDRESS__
constexpr std::size_t kMostSpareBytes = 0;  // or it would not see a frame's use after its end
#else
constexpr std::size_t kMostSpareBytes = std::size_t{512} << 10;
#endif

class SpareFrames {
 public:
  SpareFrames() = default;
  SpareFrames(const SpareFrames&) = delete;
  SpareFrames& operator=(const SpareFrames&) = delete;
  ~SpareFrames() {
    for (const std::vector<void*>& frames : by_size_) {
      for (void* frame : frames) ::operator delete(frame);
    }
  }

  void* Take(std::size_t steps) {
    if (steps >= kFrameSizes || by_size_.at(steps).empty())
      return ::operator new(steps * kFrameStep);
    std::vector<void*>& frames = by_size_.at(steps);
    void* frame = frames.back();
    frames.pop_back();
    bytes_ -= steps * kFrameStep;
    return frame;
  }

  void Give(void* frame, std::size_t steps) {
    if (steps >= kFrameSizes || bytes_ + steps * kFrameStep > kMostSpareBytes) {
      ::operator delete(frame);
      return;
    }
    by_size_.at(steps).push_back(frame);
    bytes_ += steps * kFrameStep;
  }

 private:
  std::array<std::vector<void*>, kFrameSizes> by_size_;
  std::size_t bytes_ = 0;
};

SpareFrames& Spares() {
  thread_local SpareFrames spares;
  return spares;
}

std::size_t StepsOf(std::size_t bytes) { return (bytes + kFrameStep - 1) / kFrameStep; }

}  // namespace

void* NewFrame(std::size_t bytes) { return Spares().Take(StepsOf(bytes)); }

void DeleteFrame(void* frame, std::size_t bytes) { Spares().Give(frame, StepsOf(bytes)); }

}  // namespace pgkeel::task_internal
