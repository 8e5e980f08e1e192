// Numbers that are the whole of a text.
#ifndef PGKEEL_TEXT_NUMBER_H_
#define PGKEEL_TEXT_NUMBER_H_

#include <charconv>
#include <optional>
#include <string_view>
#include <system_error>

namespace pgkeel {

// Nothing unless all of `text` is one decimal number that fits the type: no spaces, no plus sign.
template <typename Number>
std::optional<Number> ParseNumber(std::string_view text) {
  Number number{};
  const char* const last = text.data() + text.size();
  // NOLINTNEXTLINE(bugprone-suspicious-stringview-data-usage): `last` ends it
  const auto [end, error] = std::from_chars(text.data(), last, number);
  if (error != std::errc() || end != last) return std::nullopt;
  return number;
}

}  // namespace pgkeel

#endif  // PGKEEL_TEXT_NUMBER_H_
