// Whether a failed connect was a refused login, whatever the server's language.
#ifndef PGKEEL_SERVER_POSTGRES_LIBPQ_LOGIN_REFUSAL_H_
#define PGKEEL_SERVER_POSTGRES_LIBPQ_LOGIN_REFUSAL_H_

#include <cstdint>
#include <mutex>
#include <string>

#include "server/runtime/clock.h"

namespace pgkeel {

// libpq shows a failed connect's SQLSTATE only to a client that polls, and keeps to
// connect_timeout only for one that does not. So when the server has said something new, one
// more attempt is made, just for the SQLSTATE. Safe on any thread.
class LoginRefusals {
 public:
  enum class Finding : std::uint8_t {
    kRefused,
    kPassed,  // the next login worked
    kOther,
  };

  // `message` is libpq's. Blocks for up to `limit`, apart from a name lookup.
  Finding Judge(const std::string& message, const std::string& connection_string, Duration limit);

 private:
  std::mutex mutex_;
  std::string last_message_;
  Finding last_finding_ = Finding::kOther;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_LIBPQ_LOGIN_REFUSAL_H_
