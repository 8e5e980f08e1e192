// SQL text, where it came from, and places in it.
#ifndef PGKEEL_CLIENT_COMMAND_IO_SOURCE_H_
#define PGKEEL_CLIENT_COMMAND_IO_SOURCE_H_

#include <cstddef>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"

namespace pgkeel::command {

struct Source {
  std::string name;  // empty for an argument
  std::string text;
  std::size_t first_line = 1;  // of a text that is a part of its file

  // "schema.sql:12" or "line 12", for a byte offset.
  std::string Place(std::size_t offset) const;

  // Two indented, printable lines: the text around the offset, and a caret under it.
  std::string Excerpt(std::size_t offset) const;
};

// The line ends among the first `size` bytes, of whichever kind.
std::size_t CountLineEnds(std::string_view text, std::size_t size);

// Reads and decodes a file, or standard input for "-".
absl::StatusOr<Source> ReadSource(const std::string& path);

// A file's bytes as they are. Errors start with the path.
absl::StatusOr<std::string> ReadBytes(const std::string& path);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_IO_SOURCE_H_
