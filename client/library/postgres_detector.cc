#include "client/library/postgres_detector.h"

#include <netdb.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <memory>
#include <string_view>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/match.h"
#include "absl/strings/str_replace.h"

namespace pgkeel::inline client_library {
namespace {

using PeerAddress = std::unique_ptr<addrinfo, decltype(&freeaddrinfo)>;

// From "...: ipv4:127.0.0.1:5432: Socket closed". Null if the error names no peer.
PeerAddress PeerIn(const std::string& error) {
  addrinfo* found = nullptr;
  const std::size_t scheme = std::min(error.find("ipv4:"), error.find("ipv6:"));
  if (scheme != std::string::npos) {
    const std::size_t start = scheme + std::string_view("ipv4:").size();
    const std::string peer =
        absl::StrReplaceAll(error.substr(start, error.find(": ", start) - start),
                            {{"%5B", ""}, {"%5D", ""}, {"[", ""}, {"]", ""}});
    const std::size_t colon = peer.rfind(':');
    const addrinfo hints{.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
    if (getaddrinfo(peer.substr(0, colon).c_str(), peer.substr(colon + 1).c_str(), &hints,
                    &found) != 0) {
      found = nullptr;
    }
  }
  return {found, freeaddrinfo};
}

// PostgreSQL and its poolers answer an SSLRequest with one letter.
bool AnswersSslRequest(const addrinfo& peer, std::chrono::nanoseconds limit) {
  constexpr std::array<unsigned char, 8> kSslRequest = {0, 0, 0, 8, 0x04, 0xD2, 0x16, 0x2F};
  const auto deadline = std::chrono::steady_clock::now() + limit;
  const int stream = socket(peer.ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (stream < 0) return false;
  const absl::Cleanup closer = [stream] { close(stream); };
  const auto ready = [&](decltype(pollfd::events) event) {
    const auto left = std::chrono::duration_cast<std::chrono::milliseconds>(
        deadline - std::chrono::steady_clock::now());
    pollfd watched{.fd = stream, .events = event};
    return poll(&watched, 1, std::max(0, static_cast<int>(left.count()))) == 1;
  };
  if (connect(stream, peer.ai_addr, peer.ai_addrlen) != 0 && errno != EINPROGRESS) return false;
  std::array<char, 2> answer{};
  return ready(POLLOUT) && send(stream, kSslRequest.data(), kSslRequest.size(), MSG_NOSIGNAL) > 0 &&
         ready(POLLIN) && recv(stream, answer.data(), answer.size(), 0) == 1 &&
         (answer[0] == 'S' || answer[0] == 'N');
}

}  // namespace

bool PostgresDetector::Finds(const std::string& error, std::chrono::nanoseconds limit) {
  if (ruled_out_ || absl::StrContains(error, "Connection refused")) return false;
  if (absl::StrContains(error, "/.s.PGSQL.")) return true;  // the name of its Unix socket
  const PeerAddress peer = PeerIn(error);
  if (peer == nullptr) return false;
  if (AnswersSslRequest(*peer, limit)) return true;
  ruled_out_ = true;
  return false;
}

}  // namespace pgkeel::inline client_library
