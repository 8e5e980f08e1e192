#include "server/front/ports/acceptor.h"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <unistd.h>

#include <cerrno>
#include <climits>
#include <string>
#include <system_error>
#include <utility>

namespace pgkeel {
namespace {

constexpr Duration kShortageDelay = 100ms;
// A caller that acknowledges nothing for this long is gone, as when a keepalive ping is unanswered.
constexpr int kUnacknowledgedLimitMs = 20'000;

}  // namespace

void SetSocketOption(int socket, int level, int name, int value) {
  setsockopt(socket, level, name, &value, sizeof(value));
}

std::string CannotListen(const ListenAddress& address, const char* setting) {
  return "Cannot listen on " + address.ToString() +
         ": the port is in use or the address is not this machine's. Change " + setting + ".";
}

int PortOf(int socket, int (*name)(int, sockaddr*, socklen_t*)) {
  sockaddr_in6 address{};  // the port is in the same place for IPv4
  socklen_t size = sizeof(address);
  name(socket, reinterpret_cast<sockaddr*>(&address), &size);
  return ntohs(address.sin6_port);
}

Acceptor::Acceptor(const ListenAddress& address, Log& log) : log_(log) {
  std::string host = address.host;
  std::erase_if(host, [](char c) { return c == '[' || c == ']'; });
  const bool wildcard = host == "0.0.0.0" || host == "::";
  for (const std::string& name : {wildcard ? "::" : host, std::string("0.0.0.0")}) {
    const addrinfo hints{.ai_socktype = SOCK_STREAM};
    addrinfo* found = nullptr;
    if (getaddrinfo(name.c_str(), std::to_string(address.port).c_str(), &hints, &found) != 0) break;
    for (addrinfo* one = found; one != nullptr; one = one->ai_next)
      Listen(one->ai_addr, one->ai_addrlen);
    freeaddrinfo(found);
    if (!wildcard || port_ != 0) break;  // or else the machine may have no IPv6
  }
}

// The connections inherit its options.
void Acceptor::Listen(sockaddr* address, socklen_t size) {
  const int listener = socket(address->sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (listener < 0) return;
  SetSocketOption(listener, SOL_SOCKET, SO_REUSEADDR, 1);
  SetSocketOption(listener, IPPROTO_IPV6, IPV6_V6ONLY, 0);
  SetSocketOption(listener, IPPROTO_TCP, TCP_NODELAY, 1);
  SetSocketOption(listener, IPPROTO_TCP, TCP_USER_TIMEOUT, kUnacknowledgedLimitMs);
  if (port_ != 0)
    reinterpret_cast<sockaddr_in*>(address)->sin_port = htons(static_cast<std::uint16_t>(port_));
  if (bind(listener, address, size) != 0 || listen(listener, INT_MAX) != 0) {
    close(listener);
    return;
  }
  port_ = PortOf(listener, getsockname);
  listeners_.push_back({.fd = listener, .events = POLLIN});
}

void Acceptor::Start(std::function<void(int socket)> take) {
  if (listeners_.empty()) return;  // nothing could wake its thread
  thread_ = std::jthread([this, take = std::move(take)](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      if (failing_) std::this_thread::sleep_for(kShortageDelay);
      if (!failing_) poll(listeners_.data(), listeners_.size(), -1);
      for (const pollfd& listener : listeners_) AcceptFrom(listener.fd, take);
    }
  });
}

void Acceptor::AcceptFrom(int listener, const std::function<void(int)>& take) {
  const int socket = accept4(listener, nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC);
  const int error = socket < 0 ? errno : 0;
  const bool shortage = error == EMFILE || error == ENFILE || error == ENOMEM || error == ENOBUFS;
  if (socket >= 0) take(socket);
  if (failing_.exchange(shortage) == shortage) return;
  if (shortage) {
    log_.Error("accept_failed", "Cannot accept connections, so liveness fails until that passes: " +
                                    std::generic_category().message(error));
  } else {
    log_.Info("accept_resumed", "Connections can be accepted again");
  }
}

void Acceptor::Close() {
  thread_.request_stop();
  for (const pollfd& listener : listeners_) shutdown(listener.fd, SHUT_RDWR);  // wakes the thread
  if (thread_.joinable()) thread_.join();
  for (const pollfd& listener : std::exchange(listeners_, {})) close(listener.fd);
}

}  // namespace pgkeel
