// Durations as people write them.
#ifndef PGKEEL_TEXT_DURATION_H_
#define PGKEEL_TEXT_DURATION_H_

#include <chrono>
#include <optional>
#include <string>
#include <string_view>

namespace pgkeel {

// Reads seconds ("0.25") or a number with a unit ("250ms", "5m", "1h30m", "7d"). Nothing for a
// negative duration, one over ten years, or any other text.
std::optional<std::chrono::nanoseconds> ParseDuration(std::string_view text);

// "250ms", "1.5s" or "10m", rounded to the millisecond once it is that long.
std::string FormatDuration(std::chrono::nanoseconds duration);

}  // namespace pgkeel

#endif  // PGKEEL_TEXT_DURATION_H_
