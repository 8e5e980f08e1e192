#include "tests/bench/delay_line.h"

#include <poll.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#include <array>
#include <cerrno>
#include <deque>
#include <string>
#include <utility>

namespace pgkeel::test {
namespace {

// How soon a thread notices that it should stop.
constexpr std::chrono::milliseconds kStopCheck{200};

bool SendAll(const Descriptor& socket, std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t sent = send(socket.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
    pollfd room{.fd = socket.get(), .events = POLLOUT};
    if (sent >= 0) {
      bytes.remove_prefix(sent);
    } else if (errno != EAGAIN || poll(&room, 1, 10'000) != 1) {
      return false;
    }
  }
  return true;
}

void Relay(const std::stop_token& stop, const Descriptor& client, const Descriptor& server,
           std::chrono::nanoseconds delay) {
  using Clock = std::chrono::steady_clock;
  prctl(PR_SET_TIMERSLACK, 1);  // the default adds 50 µs to each wait
  std::deque<std::pair<Clock::time_point, std::string>> held;
  std::array<char, 65536> buffer{};
  while (!stop.stop_requested()) {
    const Clock::duration wait = held.empty() ? kStopCheck : held.front().first - Clock::now();
    const timespec timeout{.tv_nsec = std::max(wait, Clock::duration::zero()).count()};
    std::array<pollfd, 2> sockets = {
        {{.fd = client.get(), .events = POLLIN}, {.fd = server.get(), .events = POLLIN}}};
    ppoll(sockets.data(), sockets.size(), &timeout, nullptr);
    for (const pollfd& socket : sockets) {
      if (socket.revents == 0) continue;
      const ssize_t size = recv(socket.fd, buffer.data(), buffer.size(), 0);
      if (size <= 0) return;
      const std::string_view bytes(buffer.data(), size);
      if (socket.fd == client.get()) {
        held.emplace_back(Clock::now() + delay, bytes);
      } else if (!SendAll(client, bytes)) {
        return;
      }
    }
    for (; !held.empty() && held.front().first <= Clock::now(); held.pop_front()) {
      if (!SendAll(server, held.front().second)) return;
    }
  }
}

}  // namespace

DelayLine::DelayLine(int target_port, std::chrono::nanoseconds delay)
    : listener_(ListenOn(port())), acceptor_([=, this](const std::stop_token& stop) {
        while (!stop.stop_requested()) {
          pollfd arrival{.fd = listener_.get(), .events = POLLIN};
          poll(&arrival, 1, kStopCheck.count());
          if (Descriptor client = AcceptFrom(listener_)) {
            links_.emplace_back(Relay, std::move(client), ConnectTo(target_port), delay);
          }
        }
      }) {}

}  // namespace pgkeel::test
