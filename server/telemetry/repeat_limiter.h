// Keeps a fault that repeats from flooding the log.
#ifndef PGKEEL_SERVER_TELEMETRY_REPEAT_LIMITER_H_
#define PGKEEL_SERVER_TELEMETRY_REPEAT_LIMITER_H_

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "server/runtime/clock.h"

namespace pgkeel {

class RepeatLimiter {
 public:
  static constexpr std::chrono::seconds kWindow{10};
  static constexpr int kPerMessage = 5;
  static constexpr int kPerEvent = 500;  // room for the largest pool to turn over several times

  // Nothing when the line should be dropped; else how many lines of this event were dropped
  // since the last one that was written.
  std::optional<std::uint64_t> Admit(std::string_view event, std::string_view message,
                                     TimePoint now);

 private:
  struct Event {
    TimePoint window_end = kLongAgo;
    int written = 0;
    std::uint64_t dropped = 0;
    std::map<std::size_t, int> written_by_message;
  };

  std::map<std::string, Event, std::less<>> events_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TELEMETRY_REPEAT_LIMITER_H_
