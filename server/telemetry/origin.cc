#include "server/telemetry/origin.h"

#include <cstddef>

namespace pgkeel {

std::string TraceIdOf(std::string_view traceparent) {
  // A version, the trace id, the parent's id and flags. Later versions may add to them.
  constexpr std::string_view kForm = "xx-xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx-xxxxxxxxxxxxxxxx-xx";
  constexpr std::string_view kDigits = "0123456789abcdef";
  if (traceparent.size() < kForm.size() || traceparent.starts_with("ff")) return "";
  for (std::size_t i = 0; i < kForm.size(); ++i) {
    const char c = traceparent[i];
    if (kForm[i] == '-' ? c != '-' : kDigits.find(c) == std::string_view::npos) return "";
  }
  const std::string_view id = traceparent.substr(3, 32);
  return id.find_first_not_of('0') == std::string_view::npos ? "" : std::string(id);
}

}  // namespace pgkeel
