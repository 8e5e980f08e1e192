#include "text/text_decoder.h"

#include <utf8proc.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <utility>

#include "absl/strings/str_cat.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

using namespace std::string_view_literals;  // NOLINT(google-build-using-namespace): literals only

struct Encoding {
  std::string_view mark;
  std::size_t unit_bytes;
  bool big_endian;
};

// UTF-32LE comes before UTF-16LE, whose mark is a prefix of its own.
constexpr std::array<Encoding, 5> kEncodings = {{
    {.mark = "\xEF\xBB\xBF"sv, .unit_bytes = 1, .big_endian = false},
    {.mark = "\xFF\xFE\0\0"sv, .unit_bytes = 4, .big_endian = false},
    {.mark = "\0\0\xFE\xFF"sv, .unit_bytes = 4, .big_endian = true},
    {.mark = "\xFF\xFE"sv, .unit_bytes = 2, .big_endian = false},
    {.mark = "\xFE\xFF"sv, .unit_bytes = 2, .big_endian = true},
}};

Encoding Detect(std::string_view bytes) {
  for (const Encoding& encoding : kEncodings) {
    if (bytes.starts_with(encoding.mark)) return encoding;
  }
  // Unmarked UTF-16 shows in its ASCII characters, each of which has a zero byte on the same
  // side. A third of the text must be such, so that a stray NUL in UTF-8 is not mistaken for it.
  std::array<std::size_t, 2> zeros = {0, 0};
  for (std::size_t i = 0; i < bytes.size(); ++i) zeros[i % 2] += bytes[i] == '\0' ? 1 : 0;
  const bool wide = bytes.size() % 2 == 0 && std::max(zeros[0], zeros[1]) * 6 > bytes.size();
  return {.mark = {}, .unit_bytes = wide ? 2U : 1U, .big_endian = zeros[0] > zeros[1]};
}

// Removes one code unit from `bytes`. A partial one reads as a value that is no character.
std::uint32_t TakeUnit(std::string_view& bytes, const Encoding& encoding) {
  if (bytes.size() < encoding.unit_bytes) return UINT32_MAX;
  std::uint32_t unit = 0;
  for (std::size_t i = 0; i < encoding.unit_bytes; ++i) {
    const std::size_t at = encoding.big_endian ? i : encoding.unit_bytes - 1 - i;
    unit = (unit << 8) | static_cast<unsigned char>(bytes[at]);
  }
  bytes.remove_prefix(encoding.unit_bytes);
  return unit;
}

}  // namespace

TextDecoder::TextDecoder(std::string_view head, std::optional<Transcoder> named) {
  const Encoding encoding = Detect(head);
  if (encoding.mark.empty()) named_ = std::move(named);
  unit_bytes_ = encoding.unit_bytes;
  big_endian_ = encoding.big_endian;
  // A tool that keeps a file's mark and adds its own leaves two.
  while (!encoding.mark.empty() && head.substr(marks_).starts_with(encoding.mark)) {
    marks_ += encoding.mark.size();
  }
}

absl::StatusOr<std::string> TextDecoder::Decode(std::string_view bytes, bool last) {
  bytes.remove_prefix(std::exchange(marks_, 0));
  std::string joined = std::exchange(cut_, {});
  if (!joined.empty()) bytes = joined.append(bytes);
  std::string text;
  bool valid = false;
  if (named_.has_value()) {
    valid = named_->Convert(bytes, text);
  } else {
    valid = unit_bytes_ == 1 ? TakeUtf8(bytes, text) : TakeWide(bytes, last, text);
  }
  if (!valid || (last && !bytes.empty())) {
    return BadText(text,
                   "is not valid " + (named_.has_value() ? Printable(named_->encoding())
                                                         : absl::StrCat("UTF-", unit_bytes_ * 8)));
  }
  if (const std::size_t nul = text.find('\0'); nul != std::string::npos) {
    return BadText(std::string_view(text).substr(0, nul), "holds a NUL byte");
  }
  cut_ = bytes;
  lines_ += std::ranges::count(text, '\n');
  return text;
}

bool TextDecoder::TakeUtf8(std::string_view& bytes, std::string& text) {
  std::size_t size = IsUtf8(bytes) ? bytes.size() : 0;
  while (size < bytes.size()) {
    const Character c = FirstCharacter(bytes.substr(size));
    if (c.code < 0) break;
    size += c.size;
  }
  text = bytes.substr(0, size);
  bytes.remove_prefix(size);
  return bytes.size() < 4;  // so few may be the start of a character
}

bool TextDecoder::TakeWide(std::string_view& bytes, bool last, std::string& text) const {
  const Encoding encoding{.mark = {}, .unit_bytes = unit_bytes_, .big_endian = big_endian_};
  while (bytes.size() >= (last ? 1 : 4)) {
    std::uint32_t code = TakeUnit(bytes, encoding);
    if (unit_bytes_ == 2 && code >= 0xD800 && code <= 0xDBFF) {
      const std::uint32_t low = TakeUnit(bytes, encoding);
      if (low >= 0xDC00 && low <= 0xDFFF) code = 0x10000 + ((code - 0xD800) << 10) + (low - 0xDC00);
    }
    if (utf8proc_codepoint_valid(static_cast<std::int32_t>(code)) == 0) return false;
    std::array<std::uint8_t, 4> encoded{};
    const auto size = utf8proc_encode_char(static_cast<std::int32_t>(code), encoded.data());
    text.append(encoded.begin(), encoded.begin() + size);
  }
  return true;
}

// An error at the point that follows the text `before`.
absl::Status TextDecoder::BadText(std::string_view before, const std::string& what) const {
  return absl::InvalidArgumentError(absl::StrCat("line ",
                                                 lines_ + std::ranges::count(before, '\n') + 1, " ",
                                                 what, "; save the text as UTF-8"));
}

}  // namespace pgkeel
