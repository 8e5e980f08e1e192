#include "server/telemetry/repeat_limiter.h"

#include <utility>

namespace pgkeel {

std::optional<std::uint64_t> RepeatLimiter::Admit(std::string_view event, std::string_view message,
                                                  TimePoint now) {
  Event& seen = events_[std::string(event)];
  if (now >= seen.window_end) seen = {.window_end = now + kWindow, .dropped = seen.dropped};
  if (seen.written < kPerEvent) {
    int& repeats = seen.written_by_message[std::hash<std::string_view>{}(message)];
    if (repeats < kPerMessage) {
      ++repeats;
      ++seen.written;
      return std::exchange(seen.dropped, 0);
    }
  }
  ++seen.dropped;
  return std::nullopt;
}

}  // namespace pgkeel
