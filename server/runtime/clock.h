// The monotonic clock that every limit is measured on.
#ifndef PGKEEL_SERVER_RUNTIME_CLOCK_H_
#define PGKEEL_SERVER_RUNTIME_CLOCK_H_

#include <chrono>

namespace pgkeel {

using Clock = std::chrono::steady_clock;
using TimePoint = Clock::time_point;

inline constexpr TimePoint kNever = TimePoint::max();
inline constexpr TimePoint kLongAgo = TimePoint::min();

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_CLOCK_H_
