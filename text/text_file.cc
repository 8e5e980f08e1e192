#include "text/text_file.h"

#include <utf8proc.h>

#include <algorithm>
#include <array>
#include <cstdint>

#include "absl/strings/str_cat.h"
#include "text/file_bytes.h"
#include "text/secret_path.h"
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

// An error at the point that follows the text `before`.
absl::Status BadText(std::string_view before, const char* what) {
  return absl::InvalidArgumentError(absl::StrCat("line ", std::ranges::count(before, '\n') + 1, " ",
                                                 what, "; save the text as UTF-8"));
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

absl::StatusOr<std::string> FromWide(std::string_view bytes, const Encoding& encoding) {
  const bool utf16 = encoding.unit_bytes == 2;
  std::string text;
  while (!bytes.empty()) {
    std::uint32_t code = TakeUnit(bytes, encoding);
    if (utf16 && code >= 0xD800 && code <= 0xDBFF) {
      const std::uint32_t low = TakeUnit(bytes, encoding);
      if (low >= 0xDC00 && low <= 0xDFFF) code = 0x10000 + ((code - 0xD800) << 10) + (low - 0xDC00);
    }
    if (utf8proc_codepoint_valid(static_cast<std::int32_t>(code)) == 0) {
      return BadText(text, utf16 ? "is not valid UTF-16" : "is not valid UTF-32");
    }
    std::array<std::uint8_t, 4> encoded{};
    const auto size = utf8proc_encode_char(static_cast<std::int32_t>(code), encoded.data());
    text.append(encoded.begin(), encoded.begin() + size);
  }
  return text;
}

absl::StatusOr<std::string> FromUtf8(std::string_view bytes) {
  for (std::size_t start = 0; start < bytes.size();) {
    const std::size_t end = std::min(bytes.find('\n', start), bytes.size());
    if (!IsUtf8(bytes.substr(start, end - start))) {
      return BadText(bytes.substr(0, start), "is not valid UTF-8");
    }
    start = end + 1;
  }
  return std::string(bytes);
}

}  // namespace

absl::StatusOr<std::string> DecodeText(std::string_view bytes) {
  const Encoding encoding = Detect(bytes);
  bytes.remove_prefix(encoding.mark.size());
  // A tool that keeps a file's mark and adds its own leaves two.
  while (!encoding.mark.empty() && bytes.starts_with(encoding.mark)) {
    bytes.remove_prefix(encoding.mark.size());
  }
  absl::StatusOr<std::string> text =
      encoding.unit_bytes == 1 ? FromUtf8(bytes) : FromWide(bytes, encoding);
  if (!text.ok()) return text;
  if (const std::size_t nul = text->find('\0'); nul != std::string::npos) {
    return BadText(std::string_view(*text).substr(0, nul), "holds a NUL byte");
  }
  return text;
}

absl::StatusOr<std::string> ReadTextFile(const std::string& path, std::size_t max_bytes,
                                         const std::string& name) {
  absl::StatusOr<std::string> text = ReadUpTo(path, max_bytes + 1);
  if (text.ok() && text->size() > max_bytes) {
    text = absl::OutOfRangeError(absl::StrCat("larger than the limit of ", max_bytes, " bytes"));
  }
  if (text.ok()) text = DecodeText(*text);
  if (text.ok()) return text;
  return absl::Status(text.status().code(), absl::StrCat(name, ": ", text.status().message()));
}

absl::StatusOr<std::string> ReadTextFile(const std::string& path, std::size_t max_bytes) {
  return ReadTextFile(path, max_bytes, Printable(path));
}

absl::StatusOr<std::string> ReadSecretFile(const std::string& path, std::size_t max_bytes) {
  if (!PathMayBeSecret(path, PathEvidence::kFolderExists)) return ReadTextFile(path, max_bytes);
  return ReadTextFile(path, max_bytes, "the path, not shown in case it is the secret itself");
}

}  // namespace pgkeel
