// Keeps a connection that the server has ended open for reading, until its caller hangs up too.
//
// gRPC closes an aged or draining connection as soon as its last stream has a status. A caller that
// writes just then is sent a reset, and its gRPC drops the answers that it has yet to read: a write
// that is known to have committed, or not to have run, would become unknown. Safe on any thread.
#ifndef PGKEEL_SERVER_FRONT_GRPC_SOCKETS_LINGERING_SOCKETS_H_
#define PGKEEL_SERVER_FRONT_GRPC_SOCKETS_LINGERING_SOCKETS_H_

#include <cstddef>
#include <deque>
#include <mutex>

#include "server/runtime/clock.h"

namespace pgkeel {

class LingeringSockets {
 public:
  LingeringSockets() = default;
  LingeringSockets(const LingeringSockets&) = delete;
  LingeringSockets& operator=(const LingeringSockets&) = delete;
  ~LingeringSockets() { Trim(0); }

  // Keeps a duplicate of the descriptor, if it is needed and there is one to be had.
  void Add(int socket);
  // Closes the oldest past `room`.
  void Trim(std::size_t room);
  // Also closes those whose callers have hung up or had their time. Returns how many are left.
  std::size_t Sweep(std::size_t room);

 private:
  struct Kept {
    int socket;
    TimePoint until;
  };

  std::mutex mutex_;
  std::deque<Kept> kept_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_SOCKETS_LINGERING_SOCKETS_H_
