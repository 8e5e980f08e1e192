#include "text/utf8.h"

#include <utf8proc.h>

#include <algorithm>
#include <cstdint>
#include <cstring>

#include "absl/strings/str_format.h"

namespace pgkeel {
namespace {

bool IsAscii(std::string_view text) {
  std::uint64_t bits = 0;
  for (std::uint64_t word = 0; text.size() >= sizeof(word); text.remove_prefix(sizeof(word))) {
    std::memcpy(&word, text.data(), sizeof(word));
    bits |= word;
  }
  for (const char c : text) bits |= static_cast<unsigned char>(c);
  return (bits & 0x8080'8080'8080'8080) == 0;
}

}  // namespace

Character FirstCharacter(std::string_view text) {
  std::int32_t code = 0;
  const auto size = utf8proc_iterate(reinterpret_cast<const std::uint8_t*>(text.data()),
                                     static_cast<utf8proc_ssize_t>(text.size()), &code);
  if (size < 0) return {.code = -1, .size = 1};
  return {.code = code, .size = static_cast<std::size_t>(size)};
}

bool MovesText(std::int32_t code) {
  return (code >= 0x2028 && code <= 0x202e) || (code >= 0x2066 && code <= 0x2069);
}

std::size_t SkipCharacters(std::string_view text, std::size_t count) {
  std::size_t offset = 0;
  for (; count > 0 && offset < text.size(); --count)
    offset += FirstCharacter(text.substr(offset)).size;
  return offset;
}

bool IsUtf8(std::string_view text) {
  if (IsAscii(text)) return true;
  while (!text.empty()) {
    const Character c = FirstCharacter(text);
    if (c.code < 0) return false;
    text.remove_prefix(c.size);
  }
  return true;
}

std::string ClipUtf8(std::string_view text, std::size_t max_bytes) {
  constexpr std::string_view kEllipsis = "...";
  std::string out;
  std::size_t cut = 0;  // the last boundary that leaves room for the ellipsis
  while (!text.empty()) {
    const Character c = FirstCharacter(text);
    out += c.code < 0 ? std::string_view("\xEF\xBF\xBD") : text.substr(0, c.size);
    if (out.size() > max_bytes) return out.erase(cut).append(kEllipsis);
    if (out.size() + kEllipsis.size() <= max_bytes) cut = out.size();
    text.remove_prefix(c.size);
  }
  return out;
}

std::string Printable(std::string_view text) {
  std::string out;
  while (!text.empty()) {
    const Character c = FirstCharacter(text);
    if (c.code == '\n') {
      out += "\\n";
    } else if (c.code == '\r') {
      out += "\\r";
    } else if (c.code == '\t') {
      out += "\\t";
    } else if (c.code < 0x20 || c.code == 0x7f) {
      absl::StrAppendFormat(&out, "\\x%02x", static_cast<unsigned char>(text.front()));
    } else if ((c.code >= 0x80 && c.code <= 0x9f) || MovesText(c.code)) {
      absl::StrAppendFormat(&out, "\\u%04x", c.code);
    } else {
      out += text.substr(0, c.size);
    }
    text.remove_prefix(c.size);
  }
  return out;
}

}  // namespace pgkeel
