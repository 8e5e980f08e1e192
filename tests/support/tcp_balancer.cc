#include "tests/support/tcp_balancer.h"

#include <poll.h>
#include <sys/socket.h>

#include <array>
#include <cerrno>
#include <memory>
#include <string_view>
#include <utility>

namespace pgkeel::test {
namespace {

bool BecomesReady(const Descriptor& socket, decltype(pollfd::events) event, int milliseconds = 20) {
  pollfd watched{.fd = socket.get(), .events = event};
  return poll(&watched, 1, milliseconds) > 0;
}

using SharedDescriptor = std::shared_ptr<Descriptor>;

void CarryBytes(const std::stop_token& stop, const SharedDescriptor& from,
                const SharedDescriptor& to) {
  std::array<char, 16384> buffer{};
  std::string_view held;
  while (!stop.stop_requested()) {
    if (!BecomesReady(held.empty() ? *from : *to, held.empty() ? POLLIN : POLLOUT)) continue;
    const ssize_t moved = held.empty() ? recv(from->get(), buffer.data(), buffer.size(), 0)
                                       : send(to->get(), held.data(), held.size(), MSG_NOSIGNAL);
    if (moved < 0 && errno == EAGAIN) continue;
    if (moved <= 0) break;
    held = held.empty() ? std::string_view(buffer.data(), moved) : held.substr(moved);
  }
  shutdown(to->get(), SHUT_WR);
}

}  // namespace

Descriptor ConnectAndWait(int port) {
  Descriptor socket = ConnectTo(port);
  int error = 0;
  socklen_t size = sizeof(error);
  const bool connected = socket && BecomesReady(socket, POLLOUT, 20'000) &&
                         getsockopt(socket.get(), SOL_SOCKET, SO_ERROR, &error, &size) == 0 &&
                         error == 0;
  return connected ? std::move(socket) : Descriptor();
}

TcpBalancer::TcpBalancer(std::vector<int> ports)
    : ports_(std::move(ports)),
      listener_(ListenOn(port_.number())),
      thread_([this](const std::stop_token& stop) { Serve(stop); }) {}

void TcpBalancer::Serve(const std::stop_token& stop) {
  std::vector<std::jthread> carriers;
  while (!stop.stop_requested()) {
    if (!BecomesReady(listener_, POLLIN)) continue;
    const auto client = std::make_shared<Descriptor>(AcceptFrom(listener_));
    if (!*client) continue;
    const auto server = std::make_shared<Descriptor>(ConnectToNext());
    if (!*server) continue;
    carriers.emplace_back(CarryBytes, client, server);
    carriers.emplace_back(CarryBytes, server, client);
  }
  for (std::jthread& carrier : carriers) carrier.request_stop();
}

Descriptor TcpBalancer::ConnectToNext() {
  for (std::size_t tried = 0; tried < ports_.size(); ++tried) {
    if (Descriptor socket = ConnectAndWait(ports_[next_++ % ports_.size()])) return socket;
  }
  return {};
}

}  // namespace pgkeel::test
