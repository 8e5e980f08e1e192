#include "server/transport/lingering_sockets.h"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include <vector>

namespace pgkeel {
namespace {

constexpr std::chrono::seconds kLingerTime(2);

bool HasHungUp(int socket) {
  pollfd asked{.fd = socket, .events = POLLRDHUP};
  return poll(&asked, 1, 0) > 0;
}

}  // namespace

void LingeringSockets::Add(int socket) {
  const int duplicate = HasHungUp(socket) ? -1 : fcntl(socket, F_DUPFD_CLOEXEC, 0);
  if (duplicate < 0) return;
  const std::lock_guard lock(mutex_);
  kept_.push_back({.socket = duplicate, .until = Clock::now() + kLingerTime});
}

std::size_t LingeringSockets::Sweep(std::size_t room) {
  const TimePoint now = Clock::now();
  std::vector<int> done;
  std::unique_lock lock(mutex_);
  std::deque<Kept> left;
  for (const Kept& kept : kept_) {
    if (kept_.size() - done.size() > room || now >= kept.until || HasHungUp(kept.socket)) {
      done.push_back(kept.socket);
    } else {
      left.push_back(kept);
    }
  }
  kept_.swap(left);
  const std::size_t count = kept_.size();
  lock.unlock();
  for (const int socket : done) close(socket);
  return count;
}

}  // namespace pgkeel
