#include "server/writes/spool/disk_reserve.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

namespace pgkeel {
namespace {

// So that few commits change the file.
std::uint64_t InWholeSteps(std::uint64_t bytes) {
  constexpr std::uint64_t kStep = std::uint64_t{64} << 10;
  return (bytes + kStep - 1) / kStep * kStep;
}

}  // namespace

DiskReserve::DiskReserve(int file) : file_(file) {
  // A copy of the folder may have left holes in the file, which hold nothing.
  constexpr std::int64_t kBlockBytes = 512;
  struct stat found{};
  if (fstat(file_, &found) == 0 && found.st_blocks * kBlockBytes >= found.st_size)
    held_ = found.st_size;
}

DiskReserve::~DiskReserve() { close(file_); }

int DiskReserve::Grow(std::uint64_t bytes) {
  if (bytes <= held_) return 0;
  const std::uint64_t wanted = InWholeSteps(bytes);
  const int error =
      posix_fallocate(file_, static_cast<off_t>(held_), static_cast<off_t>(wanted - held_));
  if (error == 0) {
    held_ = wanted;
  } else {
    // It may have taken a part, which would be the last room that the log has.
    [[maybe_unused]] const int undone = ftruncate(file_, static_cast<off_t>(held_));
  }
  return error;
}

void DiskReserve::Shrink(std::uint64_t bytes) {
  const std::uint64_t wanted = InWholeSteps(bytes);
  if (wanted < held_ && ftruncate(file_, static_cast<off_t>(wanted)) == 0) held_ = wanted;
}

}  // namespace pgkeel
