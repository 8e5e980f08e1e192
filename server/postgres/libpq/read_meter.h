// Counts and limits what libpq reads from its socket.
//
// libpq gathers a whole message before it shows any of it, and in one call goes on reading for as
// long as bytes keep coming. A single 1 GB cell would be in memory, with the loop held up, before
// pgkeel could refuse it. libpq has no hook for this, so the program supplies its own recv(),
// which is the C library's except on a thread where a meter is running.
#ifndef PGKEEL_SERVER_POSTGRES_LIBPQ_READ_METER_H_
#define PGKEEL_SERVER_POSTGRES_LIBPQ_READ_METER_H_

#include <cstddef>
#include <string_view>

#include "server/postgres/libpq/error_lookout.h"

namespace pgkeel {

class ReadMeter {
 public:
  // Until destruction, this thread's sockets seem empty once `allowance` bytes have been read.
  explicit ReadMeter(std::size_t allowance);
  ReadMeter(const ReadMeter&) = delete;
  ReadMeter& operator=(const ReadMeter&) = delete;
  ~ReadMeter();

  std::size_t bytes() const { return bytes_; }
  std::size_t left() const { return allowance_ - bytes_; }
  void Add(std::string_view received);

  // Shows `lookout` the server's messages. If they are `encrypted`, SSL_read must call Decrypted.
  void ShowTo(ErrorLookout& lookout, bool encrypted);
  static void Decrypted(std::string_view bytes);

 private:
  std::size_t allowance_;
  std::size_t bytes_ = 0;
  ErrorLookout* lookout_ = nullptr;
  bool encrypted_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_LIBPQ_READ_METER_H_
