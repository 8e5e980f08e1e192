#include "server/config/password_file.h"

#include <algorithm>

#include "text/text_file.h"
#include "text/utf8.h"

namespace pgkeel {

absl::StatusOr<std::string> ReadPasswordFile(const std::string& path) {
  constexpr std::size_t kMaxBytes = 65536;  // cloud login tokens run to a few kilobytes
  constexpr const char* kLineEnds = "\r\n";
  absl::StatusOr<std::string> text = ReadTextFile(path, kMaxBytes);
  if (!text.ok()) return text;

  // Blank lines go. Spaces on the password's own line may be part of it, and stay.
  const std::size_t first = text->find_first_not_of(" \t\r\n");
  if (first == std::string::npos) return absl::InvalidArgumentError(Printable(path) + ": is empty");
  const std::size_t end = text->find_first_of(kLineEnds, first);
  if (text->find_first_not_of(" \t\r\n", end) != std::string::npos) {
    return absl::InvalidArgumentError(Printable(path) +
                                      ": has several lines; leave only the password");
  }
  text->resize(std::min(end, text->size()));
  return text->substr(text->find_last_of(kLineEnds) + 1);
}

}  // namespace pgkeel
