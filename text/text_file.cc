#include "text/text_file.h"

#include <utf8proc.h>

#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdint>
#include <cstdio>
#include <memory>
#include <system_error>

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

absl::Status FileError(const std::string& path, int error) {
  return absl::FailedPreconditionError(
      absl::StrCat(Printable(path), ": ", std::generic_category().message(error)));
}

struct FileCloser {
  void operator()(std::FILE* file) const { static_cast<void>(std::fclose(file)); }
};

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

absl::StatusOr<std::string> ReadTextFile(const std::string& path, std::size_t max_bytes) {
  const std::unique_ptr<std::FILE, FileCloser> file(std::fopen(path.c_str(), "rbe"));
  if (file == nullptr) return FileError(path, errno);

  // Read to the end instead of asking for the size, which a pipe does not have.
  std::string bytes;
  std::array<char, 16384> block{};
  while (std::feof(file.get()) == 0) {
    const std::size_t size = std::fread(block.data(), 1, block.size(), file.get());
    if (std::ferror(file.get()) != 0) return FileError(path, errno);
    bytes.append(block.data(), size);
    if (bytes.size() > max_bytes) {
      return absl::OutOfRangeError(
          absl::StrCat(Printable(path), ": larger than the limit of ", max_bytes, " bytes"));
    }
  }

  absl::StatusOr<std::string> text = DecodeText(bytes);
  if (text.ok()) return text;
  return absl::InvalidArgumentError(absl::StrCat(Printable(path), ": ", text.status().message()));
}

absl::StatusOr<std::string> ReadSecretFile(const std::string& path, std::size_t max_bytes) {
  absl::StatusOr<std::string> text = ReadTextFile(path, max_bytes);
  const std::size_t slash = path.rfind('/');
  const std::string folder = slash == std::string::npos ? "" : path.substr(0, slash);
  if (text.ok() || access(path.c_str(), F_OK) == 0 || access(folder.c_str(), F_OK) == 0)
    return text;
  return absl::FailedPreconditionError(
      absl::StrCat("the path, not shown in case it is the secret itself",
                   text.status().message().substr(Printable(path).size())));
}

}  // namespace pgkeel
