#include "server/transport/caller_sockets.h"

#include <fmt/core.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <charconv>
#include <system_error>
#include <utility>
#include <vector>

namespace pgkeel {
namespace {

// A label is the handle, and then a random number so that no caller can write another's.
constexpr std::size_t kHandleDigits = 16;
constexpr std::size_t kLabelDigits = 32;

// `name` is getsockname or getpeername. Zero if it fails, or the socket is not of IP.
int PortOf(int socket, decltype(&getsockname) name) {
  sockaddr_in6 address{};  // the port is in the same place for IPv4
  socklen_t size = sizeof(address);
  if (name(socket, reinterpret_cast<sockaddr*>(&address), &size) != 0) return 0;
  const bool is_ip = address.sin6_family == AF_INET || address.sin6_family == AF_INET6;
  return is_ip ? ntohs(address.sin6_port) : 0;
}

template <typename Number>
Number FromHex(std::string_view digits) {
  Number number = 0;
  std::from_chars(digits.begin(), digits.end(), number, 16);
  return number;
}

bool IsShortage(int error) {
  return error == EMFILE || error == ENFILE || error == ENOMEM || error == ENOBUFS;
}

}  // namespace

CallerSockets::Door* CallerSockets::DoorOf(int listener) {
  const int port = PortOf(listener, getsockname);
  if (port == 0) return nullptr;
  if (port == main_.port.number) return &main_;
  return port == probes_.port.number ? &probes_ : nullptr;
}

int CallerSockets::Accept(int listener, const AcceptOne& accept_one) {
  Door* door = DoorOf(listener);
  if (door == nullptr) return accept_one();
  TrimLingering();
  while (true) {
    const int socket = accept_one();
    if (socket >= 0) {
      if (Admit(*door, socket)) return socket;
      close(socket);
      continue;
    }
    const int error = errno;
    if (error == EINVAL || error == EBADF) return -1;  // the listener is being closed
    if (IsShortage(error)) ReportFailure(listener, error);
    // gRPC tries again at once after the first, and at the next connection after the second. After
    // most others it would never accept on this port again.
    errno = error == EINTR || error == ECONNABORTED || error == EPROTO ? EINTR : EAGAIN;
    return -1;
  }
}

bool CallerSockets::Admit(Door& door, int socket) {
  std::unique_lock lock(mutex_);
  const bool full = door.open - door.leaving >= door.port.max_connections;
  const bool admitted = !full || MakeWay(door);
  if (admitted) {
    Socket added{.door = &door,
                 .serial = ++accepted_,
                 .peer_port = fmt::format(":{}", PortOf(socket, getpeername)),
                 .memory = Reservation(door.port.memory)};
    added.memory.Force(kConnectionBytes * (door.port.encrypted ? 2 : 1));
    sockets_.insert_or_assign(socket, std::move(added));
    ++door.open;
    if (!door.port.encrypted) AddMeter(socket, door);
  }
  if (full) ++turned_away_;
  Publish();
  lock.unlock();
  if (full) {
    log_.Warn("connection_limit",
              fmt::format("Port {} is at its limit of {} connections, so one was closed",
                          door.port.number, door.port.max_connections));
  }
  return admitted;
}

bool CallerSockets::MakeWay(Door& door) {
  if (door.leaving == kMaxLeaving) return false;
  std::pair<const int, Socket>* oldest = nullptr;
  for (auto& entry : sockets_) {
    const Socket& socket = entry.second;
    if (socket.door != &door || socket.trusted || socket.leaving) continue;
    if (oldest == nullptr || socket.serial < oldest->second.serial) oldest = &entry;
  }
  if (oldest == nullptr) return false;
  // gRPC then finds it ended, and closes it. That cannot have happened yet: Closing takes the lock.
  // So would the hook on shutdown().
  syscall(SYS_shutdown, oldest->first, SHUT_RDWR);
  oldest->second.leaving = true;
  ++door.leaving;
  return true;
}

void CallerSockets::AddMeter(Handle handle, Door& door) {
  auto meter = std::make_shared<Http2Meter>(fmt::format("{:016x}{:016x}", handle, random_()),
                                            door.port.max_streams);
  if (draining_ && &door == &main_) meter->Drain();
  meters_.insert_or_assign(handle, Metered{std::move(meter), &door});
}

bool CallerSockets::Linger(int socket) {
  const std::lock_guard lock(mutex_);
  const auto found = sockets_.find(socket);
  if (found == sockets_.end() || !found->second.trusted) return false;
  lingering_.Add(socket);
  return true;
}

void CallerSockets::TrimLingering() {
  std::unique_lock lock(mutex_);
  const std::size_t limit = main_.port.max_connections;
  const std::size_t room = limit - std::min(limit, main_.open);
  lock.unlock();
  lingering_.Trim(room);
}

void CallerSockets::Closing(Handle handle) {
  const std::lock_guard lock(mutex_);
  meters_.erase(handle);
  if (!std::in_range<int>(handle)) return;
  failing_.erase(static_cast<int>(handle));
  const auto found = sockets_.find(static_cast<int>(handle));
  if (found == sockets_.end()) return;
  Door& door = *found->second.door;
  --door.open;
  if (found->second.leaving) --door.leaving;
  sockets_.erase(found);
  Publish();
}

std::shared_ptr<Http2Meter> CallerSockets::PlainMeter(int socket) const {
  const std::lock_guard lock(mutex_);
  const auto found = meters_.find(socket);
  return found == meters_.end() ? nullptr : found->second.meter;
}

std::shared_ptr<Http2Meter> CallerSockets::SessionMeter(Handle session) {
  const std::lock_guard lock(mutex_);
  if (!meters_.contains(session)) AddMeter(session, main_);
  return meters_.at(session).meter;
}

std::shared_ptr<StreamMeter> CallerSockets::Claim(
    std::string_view label, const std::function<std::string()>& trusted_peer) {
  if (label.size() <= kLabelDigits) return nullptr;
  std::unique_lock lock(mutex_);
  const auto found = meters_.find(FromHex<Handle>(label.substr(0, kHandleDigits)));
  if (found == meters_.end() || !label.starts_with(found->second.meter->label())) return nullptr;
  auto stream = found->second.meter->Claim(FromHex<std::uint32_t>(label.substr(kLabelDigits)));
  if (!trusted_peer || std::exchange(found->second.trusted, true)) return stream;
  lock.unlock();
  // Only the address links a TLS session to its socket. A namesake from another host gains nothing
  // but its place.
  const std::string peer = trusted_peer();
  lock.lock();
  for (auto& [descriptor, socket] : sockets_) {
    socket.trusted |= socket.door == &main_ && peer.ends_with(socket.peer_port);
  }
  return stream;
}

void CallerSockets::Drain() {
  const std::lock_guard lock(mutex_);
  draining_ = true;
  for (const auto& [handle, metered] : meters_) {
    if (metered.door == &main_) metered.meter->Drain();
  }
}

bool CallerSockets::has_unclaimed() const {
  const std::lock_guard lock(mutex_);
  return std::ranges::any_of(meters_, [&](const auto& entry) {
    return entry.second.door == &main_ && entry.second.meter->has_unclaimed();
  });
}

void CallerSockets::ReportFailure(int listener, int error) {
  {
    const std::lock_guard lock(mutex_);
    if (!failing_.insert(listener).second) return;
  }
  log_.Error("accept_failed",
             fmt::format("Cannot accept connections, so liveness fails until that passes: {}",
                         std::generic_category().message(error)));
}

bool CallerSockets::CheckAccepting() {
  SweepLingering();
  TrimLingering();
  std::unique_lock lock(mutex_);
  if (failing_.empty()) return true;
  // gRPC looks again only when a connection arrives, and none can while the backlog is full. So
  // one that has waited is closed, and its client's next attempt has gRPC take the rest.
  std::vector<int> stale;
  std::erase_if(failing_, [&](int listener) {
    const int socket = accept(listener, nullptr, nullptr);
    if (socket >= 0) stale.push_back(socket);
    return socket >= 0 || !IsShortage(errno);
  });
  const bool accepting = failing_.empty();
  lock.unlock();
  for (const int socket : stale) close(socket);
  if (accepting) log_.Info("accept_resumed", "Connections can be accepted again");
  return accepting;
}

void CallerSockets::Publish() {
  stats_.Update([&](Snapshot& snapshot) {
    snapshot.callers.connections = main_.open;
    snapshot.callers.turned_away = turned_away_;
  });
}

}  // namespace pgkeel
