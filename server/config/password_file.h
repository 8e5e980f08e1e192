// The file that holds the database password.
#ifndef PGKEEL_SERVER_CONFIG_PASSWORD_FILE_H_
#define PGKEEL_SERVER_CONFIG_PASSWORD_FILE_H_

#include <string>

#include "absl/status/statusor.h"

namespace pgkeel {

// The file's one line, without its line end. Errors never quote the contents. Blocks on the disk.
absl::StatusOr<std::string> ReadPasswordFile(const std::string& path);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_PASSWORD_FILE_H_
