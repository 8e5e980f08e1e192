#include "server/front/grpc/sockets/caller_sockets.h"

#include <fmt/core.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <utility>

#include "server/front/ports/acceptor.h"
#include "server/front/ports/descriptors.h"

namespace pgkeel {
namespace {

// A label is the handle, and then a random number so that no caller can write another's.
constexpr std::size_t kHandleDigits = 16;
constexpr std::size_t kLabelDigits = 32;

std::uint64_t InodeOf(int descriptor) {
  struct stat status{};
  return fstat(descriptor, &status) == 0 ? status.st_ino : 0;
}

template <typename Number>
Number FromHex(std::string_view digits) {
  Number number = 0;
  std::from_chars(digits.begin(), digits.end(), number, 16);
  return number;
}

}  // namespace

void CallerSockets::Admit(int socket, bool for_probes, const std::function<void()>& hand_over) {
  lingering_.Trim(RoomToLinger());
  if (!Add(for_probes ? probes_ : main_, socket)) {
    close(socket);
    return;
  }
  hand_over();
  // If its caller has gone already, gRPC closes a socket at once, without shutting it down.
  const std::lock_guard lock(mutex_);
  const auto found = sockets_.find(socket);
  if (found != sockets_.end() && found->second.inode != InodeOf(socket)) Forget(socket);
}

bool CallerSockets::Add(Port& port, int socket) {
  std::unique_lock lock(mutex_);
  Forget(socket);
  const bool full = port.open - port.leaving >= port.max_connections;
  const bool admitted = !full || MakeWay(port);
  if (admitted) {
    Socket added{.port = &port,
                 .inode = InodeOf(socket),
                 .serial = ++accepted_,
                 .peer_port = fmt::format(":{}", PortOf(socket, getpeername)),
                 .memory = Reservation(port.memory)};
    added.memory.Force(kGrpcConnectionBytes * (port.encrypted ? 2 : 1));
    sockets_.insert_or_assign(socket, std::move(added));
    ++port.open;
    if (!port.encrypted) AddMeter(socket, port);
  }
  if (full) ++turned_away_;
  Publish();
  lock.unlock();
  if (full) {
    log_.Warn("connection_limit",
              fmt::format("Port {} is at its limit of {} connections, so one was closed",
                          port.number, port.max_connections));
  }
  return admitted;
}

bool CallerSockets::MakeWay(Port& port) {
  if (port.leaving == kMaxLeaving) return false;
  std::pair<const int, Socket>* oldest = nullptr;
  for (auto& entry : sockets_) {
    const Socket& socket = entry.second;
    if (socket.port != &port || socket.trusted || socket.leaving) continue;
    if (oldest == nullptr || socket.serial < oldest->second.serial) oldest = &entry;
  }
  if (oldest == nullptr) return false;
  // gRPC then finds it ended, and closes it. That cannot have happened yet: Release takes the lock.
  // The system call is made directly, or the hook on shutdown() would call Release too.
  syscall(SYS_shutdown, oldest->first, SHUT_RDWR);
  oldest->second.leaving = true;
  ++port.leaving;
  return true;
}

void CallerSockets::AddMeter(Handle handle, Port& port) {
  auto meter = std::make_shared<Http2Meter>(fmt::format("{:016x}{:016x}", handle, random_()),
                                            port.max_streams);
  if (draining_ && &port == &main_) meter->Drain();
  meters_.insert_or_assign(handle, Metered{std::move(meter), &port});
}

bool CallerSockets::Release(Handle handle) {
  const std::lock_guard lock(mutex_);
  meters_.erase(handle);
  const int socket = std::in_range<int>(handle) ? static_cast<int>(handle) : -1;
  const auto found = sockets_.find(socket);
  if (found == sockets_.end()) return false;
  const bool lingers = found->second.trusted;
  if (lingers) lingering_.Add(socket);
  Forget(socket);
  return lingers;
}

void CallerSockets::Forget(int socket) {
  const auto node = sockets_.extract(socket);
  if (node.empty()) return;
  meters_.erase(socket);
  --node.mapped().port->open;
  if (node.mapped().leaving) --node.mapped().port->leaving;
  Publish();
}

std::size_t CallerSockets::RoomToLinger() const {
  const std::lock_guard lock(mutex_);
  return main_.max_connections - std::min(main_.max_connections, main_.open);
}

void CallerSockets::NoteStranger(int socket) {
  std::unique_lock lock(mutex_);
  const auto found = sockets_.find(socket);
  if (found == sockets_.end() || found->second.trusted) return;
  const int port = found->second.port->number;
  lock.unlock();
  const int other = stats_.Read([](const Snapshot& now) { return now.postgres.port; });
  log_.Warn("wrong_port",
            fmt::format("A PostgreSQL client connected to port {}, which speaks gRPC. {}", port,
                        other == 0 ? "Set PGKEEL_POSTGRES_LISTEN to serve such clients"
                                   : fmt::format("It should use port {}", other)));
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
    socket.trusted |= socket.port == &main_ && peer.ends_with(socket.peer_port);
  }
  return stream;
}

void CallerSockets::Drain() {
  const std::lock_guard lock(mutex_);
  draining_ = true;
  for (const auto& [handle, metered] : meters_) {
    if (metered.port == &main_) metered.meter->Drain();
  }
}

bool CallerSockets::has_unclaimed() const {
  const std::lock_guard lock(mutex_);
  return std::ranges::any_of(meters_, [&](const auto& entry) {
    return entry.second.port == &main_ && entry.second.meter->has_unclaimed();
  });
}

void CallerSockets::Publish() {
  stats_.Update([&](Snapshot& snapshot) {
    snapshot.callers.connections = main_.open;
    snapshot.callers.turned_away = turned_away_;
  });
}

}  // namespace pgkeel
