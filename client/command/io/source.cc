#include "client/command/io/source.h"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <cstdint>
#include <string_view>
#include <utility>

#include "absl/strings/str_replace.h"
#include "client/command/format/display_width.h"
#include "client/command/io/archive.h"
#include "text/file_bytes.h"
#include "text/text_file.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

// Input is held in memory, and /dev/zero has no end.
constexpr std::size_t kMaxInputMebibytes = 256;
constexpr std::size_t kMaxInputBytes = kMaxInputMebibytes << 20;

enum class Content : std::uint8_t { kSql, kAnything };

// `from` is a path or a descriptor.
absl::StatusOr<std::string> ReadAll(const auto& from, const std::string& name, Content content) {
  absl::StatusOr<std::string> bytes = ReadUpTo(from, kMaxInputBytes + 1);
  if (!bytes.ok()) {
    return absl::InvalidArgumentError(name + ": " + std::string(bytes.status().message()));
  }
  if (const auto archive = content == Content::kSql ? ExplainArchive(*bytes) : std::nullopt) {
    return absl::InvalidArgumentError(name + " " + *archive);
  }
  if (bytes->size() <= kMaxInputBytes) return bytes;
  return absl::InvalidArgumentError(
      fmt::format("{}: larger than {} MiB", name, kMaxInputMebibytes));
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

std::size_t CountLineEnds(std::string_view text, std::size_t size) {
  const std::string_view part = text.substr(0, size);
  std::size_t count = std::ranges::count(part, '\n');
  for (auto at = part.find('\r'); at != std::string_view::npos; at = part.find('\r', at + 1)) {
    if (!text.substr(at + 1).starts_with('\n')) ++count;
  }
  return count;
}

std::string Source::Place(std::size_t offset) const {
  const std::size_t line = first_line + CountLineEnds(text, WithinText(text, offset));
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
      piped ? ReadAll(STDIN_FILENO, name, Content::kSql) : ReadAll(path, name, Content::kSql);
  if (!bytes.ok()) return bytes.status();
  absl::StatusOr<std::string> text = DecodeText(*bytes);
  if (!text.ok()) {
    return absl::InvalidArgumentError(name + ": " + std::string(text.status().message()));
  }
  return Source{.name = piped ? "stdin" : path, .text = *std::move(text)};
}

absl::StatusOr<std::string> ReadBytes(const std::string& path) {
  return ReadAll(path, path, Content::kAnything);
}

}  // namespace pgkeel::command
