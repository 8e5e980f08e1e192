// A listening port, and the thread that accepts its connections.
#ifndef PGKEEL_SERVER_FRONT_PORTS_ACCEPTOR_H_
#define PGKEEL_SERVER_FRONT_PORTS_ACCEPTOR_H_

#include <poll.h>
#include <sys/socket.h>

#include <atomic>
#include <functional>
#include <string>
#include <thread>
#include <vector>

#include "server/config/config.h"
#include "server/telemetry/log.h"

namespace pgkeel {

class Acceptor {
 public:
  // Listens on each address of the host. A wildcard stands for both IPv4 and IPv6.
  Acceptor(const ListenAddress& address, Log& log);
  Acceptor(const Acceptor&) = delete;
  Acceptor& operator=(const Acceptor&) = delete;
  ~Acceptor() { Close(); }

  int port() const { return port_; }  // zero if it could listen on none
  // True while the system refuses to accept connections. Safe on any thread.
  bool failing() const { return failing_; }

  // `take` runs on the acceptor's thread, and owns each socket, which does not block.
  void Start(std::function<void(int socket)> take);
  void Close();

 private:
  void Listen(sockaddr* address, socklen_t size);
  void AcceptFrom(int listener, const std::function<void(int)>& take);

  Log& log_;
  int port_ = 0;
  std::vector<pollfd> listeners_;
  std::atomic<bool> failing_ = false;
  std::jthread thread_;
};

void SetSocketOption(int socket, int level, int name, int value);

// The message for a port that could not be opened.
std::string CannotListen(const ListenAddress& address, const char* setting);

// `name` is getsockname or getpeername. Zero if that fails.
int PortOf(int socket, int (*name)(int, sockaddr*, socklen_t*));

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_PORTS_ACCEPTOR_H_
