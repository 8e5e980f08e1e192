#include "text/duration.h"

#include "absl/strings/ascii.h"
#include "absl/time/time.h"

namespace pgkeel {

std::optional<std::chrono::nanoseconds> ParseDuration(std::string_view text) {
  std::string spelled(text);
  std::erase(spelled, ' ');
  // A space may stand before a unit, but "1 0" is not ten.
  if (spelled.empty() || (spelled.size() != text.size() && !absl::ascii_isalpha(spelled.back()))) {
    return std::nullopt;
  }
  int scale = 1;
  if (spelled.back() == 'd') {
    spelled.back() = 'h';
    if (spelled.find_first_not_of("0123456789.") != spelled.size() - 1) return std::nullopt;
    scale = 24;
  } else if (spelled.find_first_not_of("0123456789.") == std::string::npos) {
    spelled += 's';
  }
  absl::Duration parsed;
  if (!absl::ParseDuration(spelled, &parsed)) return std::nullopt;
  parsed *= scale;
  if (parsed < absl::ZeroDuration() || parsed > absl::Hours(24 * 3650)) return std::nullopt;
  return absl::ToChronoNanoseconds(parsed);
}

std::string FormatDuration(std::chrono::nanoseconds duration) {
  using std::chrono::milliseconds;
  if (duration >= milliseconds(1)) duration = std::chrono::round<milliseconds>(duration);
  return absl::FormatDuration(absl::FromChrono(duration));
}

}  // namespace pgkeel
