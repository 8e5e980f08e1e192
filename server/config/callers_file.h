// Reads PGKEEL_CALLERS_FILE.
#ifndef PGKEEL_SERVER_CONFIG_CALLERS_FILE_H_
#define PGKEEL_SERVER_CONFIG_CALLERS_FILE_H_

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "server/config/callers.h"

namespace pgkeel {

// Errors and warnings name the setting and the line, and quote no value. The reserves must leave
// some of `pool_size` connections over. A password file's path may be relative to the file's
// folder. Blocks on the disk.
absl::StatusOr<Callers> ReadCallers(const std::string& path, int pool_size,
                                    std::vector<std::string>& warnings);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_CALLERS_FILE_H_
