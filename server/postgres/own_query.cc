#include "server/postgres/own_query.h"

#include <cstdint>
#include <random>

#include "absl/strings/str_cat.h"

namespace pgkeel {

std::string NewSeed() {
  static thread_local std::mt19937_64 seeds(std::uint64_t{std::random_device()()} << 32 |
                                            std::random_device()());
  const std::uint64_t bits = seeds();
  return absl::StrCat(bits % 2 == 0 ? "+0." : "-0.",
                      absl::Dec(bits / 2 % 1'000'000'000'000'000, absl::kZeroPad15));
}

}  // namespace pgkeel
