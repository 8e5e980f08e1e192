// What a client asks for in its start-up message.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_STARTUP_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_STARTUP_H_

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "server/config/callers.h"
#include "server/policy/failure.h"

namespace pgkeel {

inline constexpr std::size_t kMaxOpeningBytes = 10'000;  // as in PostgreSQL

struct Startup {
  std::string user;
  std::string database;
  Settings settings;                         // each name once, in lower case
  bool is_newer = false;                     // than protocol 3.0
  std::vector<std::string> unknown_options;  // of the protocol
};

// `body` follows the length, and starts with the version.
Fallible<Startup> ReadStartup(std::string_view body);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_STARTUP_H_
