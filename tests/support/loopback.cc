#include "tests/support/loopback.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cerrno>
#include <cstdint>
#include <random>
#include <stdexcept>
#include <string>

namespace pgkeel::test {
namespace {

constexpr int kSocketFlags = SOCK_NONBLOCK | SOCK_CLOEXEC;

sockaddr_in LoopbackAddress(int port) {
  return {.sin_family = AF_INET,
          .sin_port = htons(static_cast<std::uint16_t>(port)),
          .sin_addr = {.s_addr = htonl(INADDR_LOOPBACK)}};
}

void Enable(const Descriptor& socket, int level, int option) {
  const int on = 1;
  setsockopt(socket.get(), level, option, &on, sizeof on);
}

// A name in the abstract socket namespace is a lock that needs no file, works across accounts
// and ends with its process.
Descriptor LockPort(int port) {
  sockaddr_un address{.sun_family = AF_UNIX};
  ("pgkeel-test-port-" + std::to_string(port))
      .copy(&address.sun_path[1], sizeof address.sun_path - 1);
  Descriptor lock(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (bind(lock.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) return {};
  return lock;
}

}  // namespace

Descriptor& Descriptor::operator=(Descriptor&& other) noexcept {
  if (this != &other) {
    Close();
    number_ = std::exchange(other.number_, -1);
  }
  return *this;
}

void Descriptor::Close() {
  if (number_ >= 0) close(std::exchange(number_, -1));
}

void Descriptor::Abort() {
  const linger none{.l_onoff = 1, .l_linger = 0};
  if (number_ >= 0) setsockopt(number_, SOL_SOCKET, SO_LINGER, &none, sizeof none);
  Close();
}

Descriptor ListenOn(int port) {
  Descriptor listener(socket(AF_INET, SOCK_STREAM | kSocketFlags, 0));
  Enable(listener, SOL_SOCKET, SO_REUSEADDR);
  const sockaddr_in address = LoopbackAddress(port);
  if (bind(listener.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 ||
      listen(listener.get(), SOMAXCONN) != 0) {
    return {};
  }
  return listener;
}

Descriptor AcceptFrom(const Descriptor& listener) {
  Descriptor connection(accept4(listener.get(), nullptr, nullptr, kSocketFlags));
  if (connection) Enable(connection, IPPROTO_TCP, TCP_NODELAY);
  return connection;
}

Descriptor ConnectTo(int port) {
  Descriptor connection(socket(AF_INET, SOCK_STREAM | kSocketFlags, 0));
  Enable(connection, IPPROTO_TCP, TCP_NODELAY);
  const sockaddr_in address = LoopbackAddress(port);
  if (connect(connection.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 &&
      errno != EINPROGRESS) {
    return {};
  }
  return connection;
}

ReservedPort::ReservedPort() {
  // Linux hands out ports from 32768 up; Kubernetes' node ports start at 30000.
  std::uniform_int_distribution<int> ports(20000, 29999);
  std::random_device random;
  for (int attempt = 0; attempt < 1000; ++attempt) {
    number_ = ports(random);
    lock_ = LockPort(number_);
    if (lock_ && ListenOn(number_)) return;
  }
  throw std::runtime_error("no free port on 127.0.0.1");
}

}  // namespace pgkeel::test
