#include "client/command/source.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdint>
#include <string_view>
#include <system_error>
#include <utility>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_replace.h"
#include "client/command/archive.h"
#include "client/command/display_width.h"
#include "text/text_file.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

// Input is held in memory, and /dev/zero has no end.
constexpr std::size_t kMaxInputMebibytes = 256;
constexpr std::size_t kMaxInputBytes = kMaxInputMebibytes << 20;

absl::Status SystemError(const std::string& name) {
  return absl::InvalidArgumentError(name + ": " + std::generic_category().message(errno));
}

enum class Content : std::uint8_t { kSql, kAnything };

absl::StatusOr<std::string> ReadAll(int descriptor, const std::string& name, Content content) {
  std::string bytes;
  std::array<char, 65536> block{};
  while (bytes.size() <= kMaxInputBytes) {
    const ssize_t size = read(descriptor, block.data(), block.size());
    if (size == 0) break;
    if (size > 0) {
      bytes.append(block.data(), size);
    } else if (errno != EINTR) {
      return SystemError(name);
    }
  }
  if (const auto archive = content == Content::kSql ? ExplainArchive(bytes) : std::nullopt) {
    return absl::InvalidArgumentError(name + " " + *archive);
  }
  if (bytes.size() <= kMaxInputBytes) return bytes;
  return absl::InvalidArgumentError(
      fmt::format("{}: larger than {} MiB", name, kMaxInputMebibytes));
}

absl::StatusOr<std::string> ReadPath(const std::string& path, Content content) {
  const int descriptor = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) return SystemError(path);
  const absl::Cleanup closer = [descriptor] { close(descriptor); };
  return ReadAll(descriptor, path, content);
}

bool IsContinuation(char c) { return (static_cast<unsigned char>(c) & 0xc0) == 0x80; }

// An error "at end of input" points past the last token, perhaps at a blank line.
std::size_t WithinText(std::string_view text, std::size_t offset) {
  return std::min(offset, text.find_last_not_of(" \t\r\n") + 1);
}

std::string ShownSource(std::string_view text) {
  std::string spaced(text);
  std::ranges::replace(spaced, '\t', ' ');
  // They come with pasted text and joined files, and PostgreSQL reads them as letters.
  return absl::StrReplaceAll(Printable(spaced), {{"\u00a0", "<no-break space>"},
                                                 {"\u200b", "<zero-width space>"},
                                                 {"\ufeff", "<byte-order mark>"}});
}

}  // namespace

std::string Source::Place(std::size_t offset) const {
  std::size_t line = 1;
  offset = WithinText(text, offset);
  for (std::size_t i = 0; i < offset; ++i) {
    if (text[i] == '\n' || (text[i] == '\r' && text[i + 1] != '\n')) ++line;
  }
  return name.empty() ? fmt::format("line {}", line) : fmt::format("{}:{}", Printable(name), line);
}

std::string Source::Excerpt(std::size_t offset) const {
  constexpr std::size_t kBytesBefore = 50;
  constexpr std::size_t kCharacters = 72;
  const std::string_view all = text;
  offset = WithinText(text, offset);
  const std::size_t line_start = all.substr(0, offset).find_last_of("\r\n") + 1;
  const std::size_t line_end = std::min(all.find_first_of("\r\n", offset), all.size());
  std::size_t start = offset - std::min(offset - line_start, kBytesBefore);
  while (start < offset && IsContinuation(all[start])) ++start;
  const std::size_t end = start + SkipCharacters(all.substr(start, line_end - start), kCharacters);
  const std::string before =
      (start > line_start ? "..." : "") + ShownSource(all.substr(start, offset - start));
  const std::string after =
      ShownSource(all.substr(offset, end - offset)) + (end < line_end ? "..." : "");
  return fmt::format("    {}{}\n    {}^\n", before, after, std::string(DisplayWidth(before), ' '));
}

absl::StatusOr<Source> ReadSource(const std::string& path) {
  if (const auto archive = ExplainArchiveFolder(path)) {
    return absl::InvalidArgumentError(path + " " + *archive);
  }
  const bool piped = path == "-";
  const std::string name = piped ? "standard input" : path;
  const absl::StatusOr<std::string> bytes =
      piped ? ReadAll(STDIN_FILENO, name, Content::kSql) : ReadPath(path, Content::kSql);
  if (!bytes.ok()) return bytes.status();
  absl::StatusOr<std::string> text = DecodeText(*bytes);
  if (!text.ok()) {
    return absl::InvalidArgumentError(name + ": " + std::string(text.status().message()));
  }
  return Source{.name = piped ? "stdin" : path, .text = *std::move(text)};
}

absl::StatusOr<std::string> ReadBytes(const std::string& path) {
  return ReadPath(path, Content::kAnything);
}

}  // namespace pgkeel::command
