// Invariants. A broken one is a bug in pgkeel, never a fault of its environment.
#ifndef PGKEEL_SERVER_RUNTIME_REQUIRE_H_
#define PGKEEL_SERVER_RUNTIME_REQUIRE_H_

#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <source_location>

namespace pgkeel {

inline void Require(bool holds, const char* invariant,
                    std::source_location where = std::source_location::current()) {
  if (holds) return;
  dprintf(STDERR_FILENO, "%s:%u: broken invariant: %s\n", where.file_name(), where.line(),
          invariant);
  std::abort();
}

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_REQUIRE_H_
