#include "server/front/grpc/sockets/lingering_sockets.h"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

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
  const std::lock_guard lock(mutex_);
  for (; kept_.size() > room; kept_.pop_front()) close(kept_.front().socket);
}

std::size_t LingeringSockets::Sweep(std::size_t room) {
  Trim(room);
  const std::lock_guard lock(mutex_);
  std::erase_if(kept_, [now = Clock::now()](const Kept& kept) {
    const bool done = now >= kept.until || HasHungUp(kept.socket);
    if (done) close(kept.socket);
    return done;
  });
  return kept_.size();
}

}  // namespace pgkeel
