// Reads what can still be read from a damaged spool.
#ifndef PGKEEL_SERVER_WRITES_SPOOL_RESCUE_H_
#define PGKEEL_SERVER_WRITES_SPOOL_RESCUE_H_

#include <cstdint>
#include <filesystem>

#include "server/writes/spool/store.h"

namespace pgkeel {

// Copies the binding and the intact writes, and returns how many those were. `noted_id` is the
// highest id known to have been committed.
int CopyIntact(const std::filesystem::path& from, std::int64_t noted_id, Store& to);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_SPOOL_RESCUE_H_
