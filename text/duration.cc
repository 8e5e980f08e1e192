#include "text/duration.h"

#include <algorithm>
#include <array>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/time/time.h"

namespace pgkeel {
namespace {

// Other names for the units, PostgreSQL's "min" among them. Each may also end in an s.
constexpr auto kUnitNames =
    std::to_array<std::pair<std::string_view, std::string_view>>({{"usec", "us"},
                                                                  {"microsecond", "us"},
                                                                  {"msec", "ms"},
                                                                  {"millisecond", "ms"},
                                                                  {"sec", "s"},
                                                                  {"second", "s"},
                                                                  {"min", "m"},
                                                                  {"minute", "m"},
                                                                  {"hr", "h"},
                                                                  {"hour", "h"},
                                                                  {"day", "d"}});

std::string ShortUnit(const std::string& unit) {
  if (unit == "M") return unit;  // it may mean months
  std::string lower = absl::AsciiStrToLower(unit);
  for (const auto& [name, brief] : kUnitNames) {
    if (lower == name || lower == std::string(name) + "s") return std::string(brief);
  }
  return lower;
}

std::string WithShortUnits(const std::string& text) {
  std::string brief;
  for (auto next = text.begin(); next != text.end();) {
    const auto unit = std::find_if(next, text.end(), absl::ascii_isalpha);
    brief.append(next, unit);
    next = std::find_if_not(unit, text.end(), absl::ascii_isalpha);
    brief += ShortUnit({unit, next});
  }
  return brief;
}

}  // namespace

std::optional<std::chrono::nanoseconds> ParseDuration(std::string_view text) {
  std::string spelled(text);
  std::erase(spelled, ' ');
  // A space may stand before a unit, but "1 0" is not ten.
  if (spelled.empty() || (spelled.size() != text.size() && !absl::ascii_isalpha(spelled.back()))) {
    return std::nullopt;
  }
  spelled = WithShortUnits(spelled);
  const std::size_t first_unit = spelled.find_first_not_of("0123456789.");
  absl::Duration days;
  if (first_unit == std::string::npos) {
    spelled += 's';
  } else if (spelled[first_unit] == 'd') {  // which Abseil does not know
    if (!absl::ParseDuration(spelled.substr(0, first_unit) + "h", &days)) return std::nullopt;
    days *= 24;
    spelled.replace(0, first_unit + 1, "0h");
  }
  absl::Duration parsed;
  if (!absl::ParseDuration(spelled, &parsed)) return std::nullopt;
  parsed += days;
  if (parsed < absl::ZeroDuration() || parsed > absl::Hours(24 * 3650)) return std::nullopt;
  return absl::ToChronoNanoseconds(parsed);
}

std::string FormatDuration(std::chrono::nanoseconds duration) {
  using std::chrono::milliseconds;
  if (duration >= milliseconds(1)) duration = std::chrono::round<milliseconds>(duration);
  return absl::FormatDuration(absl::FromChrono(duration));
}

}  // namespace pgkeel
