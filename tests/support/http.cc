#include "tests/support/http.h"

#include <poll.h>
#include <sys/socket.h>

#include <array>
#include <stdexcept>

#include "tests/support/eventually.h"
#include "tests/support/loopback.h"

namespace pgkeel::test {
namespace {

void AwaitSocket(const Descriptor& socket, decltype(pollfd::events) events) {
  pollfd watched{.fd = socket.get(), .events = events};
  if (!socket || poll(&watched, 1, static_cast<int>(kPatience / 1ms)) != 1) {
    throw std::runtime_error("the HTTP server does not answer");
  }
}

}  // namespace

std::string HttpGet(int port, const std::string& path) {
  const Descriptor socket = ConnectTo(port);
  // HTTP/1.0 has no chunks, and ends the body by closing.
  const std::string request = "GET " + path + " HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n";
  AwaitSocket(socket, POLLOUT);
  send(socket.get(), request.data(), request.size(), MSG_NOSIGNAL);

  std::string reply;
  std::array<char, 16384> buffer{};
  while (true) {
    AwaitSocket(socket, POLLIN);
    const ssize_t size = recv(socket.get(), buffer.data(), buffer.size(), 0);
    if (size <= 0) break;
    reply.append(buffer.data(), size);
  }
  const std::size_t headers_end = reply.find("\r\n\r\n");
  if (headers_end == std::string::npos || reply.find(" 200") != reply.find(' ')) {
    throw std::runtime_error("GET " + path + " failed: " + reply);
  }
  return reply.substr(headers_end + 4);
}

}  // namespace pgkeel::test
