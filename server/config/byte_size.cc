#include "server/config/byte_size.h"

#include <array>
#include <charconv>
#include <cstdint>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"

namespace pgkeel {
namespace {

struct Unit {
  const char* name;
  std::size_t bytes;
};

// FormatByteSize takes the first that fits, so it never looks past the empty name.
constexpr std::array<Unit, 14> kUnits = {{{"GiB", 1U << 30},
                                          {"MiB", 1U << 20},
                                          {"KiB", 1U << 10},
                                          {"", 1},
                                          {"B", 1},
                                          {"TiB", std::size_t{1} << 40},
                                          {"Ti", std::size_t{1} << 40},
                                          {"Gi", 1U << 30},
                                          {"Mi", 1U << 20},
                                          {"Ki", 1U << 10},
                                          {"TB", 1'000'000'000'000},
                                          {"GB", 1'000'000'000},
                                          {"MB", 1'000'000},
                                          {"KB", 1'000}}};

}  // namespace

std::optional<std::size_t> ParseByteSize(std::string_view text) {
  std::size_t count = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), count);
  if (error != std::errc()) return std::nullopt;
  std::string suffix(end, text.data() + text.size());
  absl::StripAsciiWhitespace(&suffix);
  for (const Unit& unit : kUnits) {
    if (absl::EqualsIgnoreCase(suffix, unit.name) && count <= SIZE_MAX / unit.bytes) {
      return count * unit.bytes;
    }
  }
  return std::nullopt;
}

std::string FormatByteSize(std::size_t bytes) {
  for (const Unit& unit : kUnits) {
    if (bytes >= unit.bytes && bytes % unit.bytes == 0) {
      return absl::StrCat(bytes / unit.bytes, unit.name);
    }
  }
  return "0";
}

}  // namespace pgkeel
