// A place in a distributed trace, as the W3C's traceparent gives it.
#ifndef PGKEEL_SERVER_TELEMETRY_TRACES_TRACE_H_
#define PGKEEL_SERVER_TELEMETRY_TRACES_TRACE_H_

#include <cstdint>
#include <string>
#include <string_view>

namespace pgkeel {

struct Trace {
  // An unknown one, if the text is no traceparent.
  static Trace Parse(std::string_view traceparent);

  bool known() const { return (high | low) != 0; }
  std::string Id() const;  // 32 hexadecimal digits, or empty if it is unknown

  std::uint64_t high = 0;
  std::uint64_t low = 0;
  std::uint64_t parent = 0;  // the caller's span; zero if pgkeel began the trace
  bool sampled = false;      // by the caller
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TELEMETRY_TRACES_TRACE_H_
