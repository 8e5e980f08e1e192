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

void LingeringSockets::Trim(std::size_t room) {
  std::vector<int> done;
  std::unique_lock lock(mutex_);
  for (; kept_.size() > room; kept_.pop_front()) done.push_back(kept_.front().socket);
  lock.unlock();
  for (const int socket : done) close(socket);
}

std::size_t LingeringSockets::Sweep() {
  const TimePoint now = Clock::now();
  std::vector<int> done;
  std::unique_lock lock(mutex_);
  std::erase_if(kept_, [&](const Kept& kept) {
    if (now < kept.until && !HasHungUp(kept.socket)) return false;
    done.push_back(kept.socket);
    return true;
  });
  const std::size_t count = kept_.size();
  lock.unlock();
  for (const int socket : done) close(socket);
  return count;
}

}  // namespace pgkeel
