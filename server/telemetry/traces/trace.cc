#include "server/telemetry/traces/trace.h"

#include <fmt/core.h>

#include <charconv>
#include <cstddef>

namespace pgkeel {

Trace Trace::Parse(std::string_view traceparent) {
  // A version, the trace id, the parent's id and flags. Later versions may add to them.
  constexpr std::string_view kForm = "xx-xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx-xxxxxxxxxxxxxxxx-xx";
  constexpr std::string_view kDigits = "0123456789abcdef";
  if (traceparent.size() < kForm.size() || traceparent.starts_with("ff")) return {};
  for (std::size_t i = 0; i < kForm.size(); ++i) {
    const char c = traceparent[i];
    if (kForm[i] == '-' ? c != '-' : kDigits.find(c) == std::string_view::npos) return {};
  }
  const auto number = [&](std::size_t at, std::size_t digits) {
    std::uint64_t value = 0;
    std::from_chars(traceparent.data() + at, traceparent.data() + at + digits, value, 16);
    return value;
  };
  const Trace trace{.high = number(3, 16),
                    .low = number(19, 16),
                    .parent = number(36, 16),
                    .sampled = number(53, 2) % 2 == 1};
  return trace.known() && trace.parent != 0 ? trace : Trace();
}

std::string Trace::Id() const { return known() ? fmt::format("{:016x}{:016x}", high, low) : ""; }

}  // namespace pgkeel
