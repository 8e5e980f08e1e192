// Reads files and pipes, whose size may be unknown or endless.
#ifndef PGKEEL_TEXT_FILE_BYTES_H_
#define PGKEEL_TEXT_FILE_BYTES_H_

#include <cstddef>
#include <string>

#include "absl/status/statusor.h"

namespace pgkeel {

// The next `count` bytes, or fewer at the end. To find a file that is over a limit, ask for one
// more. An error has the system's words alone, so that the caller decides whether to name the file.
absl::StatusOr<std::string> ReadUpTo(int descriptor, std::size_t count);
absl::StatusOr<std::string> ReadUpTo(const std::string& path, std::size_t count);

}  // namespace pgkeel

#endif  // PGKEEL_TEXT_FILE_BYTES_H_
