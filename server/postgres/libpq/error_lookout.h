// Sees an error arrive during COPY FROM STDIN.
//
// libpq leaves it unread until the COPY is ended, so a load whose first row is bad would go on to
// its last. This follows the types and lengths of the server's messages, and nothing else.
#ifndef PGKEEL_SERVER_POSTGRES_LIBPQ_ERROR_LOOKOUT_H_
#define PGKEEL_SERVER_POSTGRES_LIBPQ_ERROR_LOOKOUT_H_

#include <cstddef>
#include <cstdint>
#include <string_view>

namespace pgkeel {

class ErrorLookout {
 public:
  // Takes what the server sent, from the start of a message on.
  void Follow(std::string_view bytes);
  bool saw_error() const { return saw_error_; }

 private:
  int header_bytes_ = 0;  // of five: the type, and a length that counts itself
  std::uint32_t length_ = 0;
  std::size_t body_left_ = 0;
  bool saw_error_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_LIBPQ_ERROR_LOOKOUT_H_
