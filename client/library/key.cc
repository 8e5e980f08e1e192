#include "pgkeel/key.h"

#include <chrono>
#include <cstdint>
#include <random>

#include "absl/strings/str_format.h"

namespace pgkeel::inline client_library {

std::string NewKey() {
  const auto now = std::chrono::system_clock::now().time_since_epoch();
  const auto milliseconds = static_cast<std::uint64_t>(now / std::chrono::milliseconds(1));
  // No seeded generator: a forked process would repeat its parent's keys.
  std::random_device device;
  const std::uint32_t high = device();
  const std::uint64_t low = std::uint64_t{device()} << 32 | device();
  return absl::StrFormat("%08x-%04x-7%03x-%04x-%012x", milliseconds >> 16 & 0xffffffff,
                         milliseconds & 0xffff, high & 0xfff, 0x8000 | (high >> 12 & 0x3fff),
                         low & 0xffffffffffff);
}

}  // namespace pgkeel::inline client_library
