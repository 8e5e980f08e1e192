// Reads the files that people write, however their editor saved them.
#ifndef PGKEEL_TEXT_TEXT_FILE_H_
#define PGKEEL_TEXT_TEXT_FILE_H_

#include <cstddef>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"

namespace pgkeel {

// UTF-8 without a byte-order mark, from UTF-8, UTF-16 or UTF-32 with one or from UTF-8 or UTF-16
// without. Line ends are left as they are. Any other encoding is an error that names the line
// and never quotes the text, which may be secret.
absl::StatusOr<std::string> DecodeText(std::string_view bytes);

// DecodeText on a file of at most `max_bytes`. Errors start with the path, or with `name`.
absl::StatusOr<std::string> ReadTextFile(const std::string& path, std::size_t max_bytes);
absl::StatusOr<std::string> ReadTextFile(const std::string& path, std::size_t max_bytes,
                                         const std::string& name);

// ReadTextFile for a file of secrets, whose content people give by mistake in place of its path.
// An error has the path only if the file, or the folder that it would be in, exists.
absl::StatusOr<std::string> ReadSecretFile(const std::string& path, std::size_t max_bytes);

}  // namespace pgkeel

#endif  // PGKEEL_TEXT_TEXT_FILE_H_
