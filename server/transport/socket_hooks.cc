#include "server/transport/socket_hooks.h"

#include <dlfcn.h>
#include <openssl/ssl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <span>
#include <utility>

#include "absl/container/inlined_vector.h"
#include "server/postgres/read_meter.h"

namespace pgkeel {
namespace {

// NOLINTNEXTLINE(cppcoreguidelines-avoid-non-const-global-variables): a hook has no other context
constinit std::atomic<std::shared_ptr<CallerSockets>> hooked_sockets;

// The library's own function of that name.
template <typename Function>
Function* Original(const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name));
}

std::shared_ptr<Http2Meter> MeterOf(int socket) {
  const std::shared_ptr<CallerSockets> sockets = hooked_sockets.load();
  return sockets == nullptr ? nullptr : sockets->PlainMeter(socket);
}

// libpq's sessions are clients.
std::shared_ptr<Http2Meter> MeterOf(SSL* session) {
  const std::shared_ptr<CallerSockets> sockets = hooked_sockets.load();
  if (sockets == nullptr || SSL_is_server(session) == 0) return nullptr;
  return sockets->SessionMeter(reinterpret_cast<CallerSockets::Handle>(session));
}

void NoteClosing(CallerSockets::Handle handle) {
  if (const auto sockets = hooked_sockets.load()) sockets->Closing(handle);
}

using Pieces = absl::InlinedVector<std::span<char>, 8>;

Pieces PiecesOf(const msghdr& message) {
  Pieces pieces;
  for (const iovec& piece : std::span(message.msg_iov, message.msg_iovlen)) {
    pieces.emplace_back(static_cast<char*>(piece.iov_base), piece.iov_len);
  }
  return pieces;
}

// Cuts them down to the first `bytes`.
Pieces Front(Pieces pieces, std::size_t bytes) {
  for (std::span<char>& piece : pieces) {
    piece = piece.first(std::min(piece.size(), bytes));
    bytes -= piece.size();
  }
  return pieces;
}

}  // namespace

void HookSockets(std::shared_ptr<CallerSockets> sockets) { hooked_sockets = std::move(sockets); }

// Under other names, so that they do not clash with the headers' declarations.
int HookedAccept(int listener, sockaddr* address, socklen_t* size, int flags) asm("accept4");
ssize_t HookedReceive(int socket, msghdr* message, int flags) asm("recvmsg");
ssize_t HookedSend(int socket, const msghdr* message, int flags) asm("sendmsg");
int HookedShutdown(int socket, int how) asm("shutdown");
int HookedClose(int descriptor) asm("close");
int HookedTlsRead(SSL* session, void* buffer, int size) asm("SSL_read");
int HookedTlsWrite(SSL* session, void* buffer, int size) asm("SSL_write");
void HookedTlsFree(SSL* session) asm("SSL_free");

int HookedAccept(int listener, sockaddr* address, socklen_t* size, int flags) {
  static auto* const original = Original<decltype(HookedAccept)>("accept4");
  const auto accept_one = [&] { return original(listener, address, size, flags); };
  const std::shared_ptr<CallerSockets> sockets = hooked_sockets.load();
  return sockets == nullptr ? accept_one() : sockets->Accept(listener, accept_one);
}

ssize_t HookedReceive(int socket, msghdr* message, int flags) {
  static auto* const original = Original<decltype(HookedReceive)>("recvmsg");
  const std::shared_ptr<Http2Meter> meter = MeterOf(socket);
  if (meter == nullptr) return original(socket, message, flags);
  const Pieces room = PiecesOf(*message);
  const std::size_t control_room = std::exchange(message->msg_controllen, 0);
  while (!meter->has_undelivered()) {
    message->msg_controllen = control_room;
    const ssize_t received = original(socket, message, flags);
    if (received <= 0) return received;
    for (const std::span<char> piece : Front(room, received)) {
      if (meter->Receive({piece.data(), piece.size()})) continue;
      errno = ECONNRESET;
      return -1;
    }
  }
  std::size_t delivered = 0;
  for (const std::span<char> piece : room) delivered += meter->Deliver(piece);
  // Without the kernel's word that the socket is empty, gRPC comes back for the rest.
  if (meter->has_undelivered()) message->msg_controllen = 0;
  return static_cast<ssize_t>(delivered);
}

ssize_t HookedSend(int socket, const msghdr* message, int flags) {
  static auto* const original = Original<decltype(HookedSend)>("sendmsg");
  const std::shared_ptr<Http2Meter> meter = MeterOf(socket);
  if (meter == nullptr) return original(socket, message, flags);
  const Pieces pieces = PiecesOf(*message);
  meter->Amend(pieces);
  const ssize_t sent = original(socket, message, flags);
  if (sent <= 0) return sent;
  for (const std::span<char> piece : Front(pieces, sent)) meter->Sent(piece);
  return sent;
}

int HookedShutdown(int socket, int how) {
  static auto* const original = Original<decltype(HookedShutdown)>("shutdown");
  const std::shared_ptr<CallerSockets> sockets = hooked_sockets.load();
  return original(socket, sockets != nullptr && sockets->Linger(socket) ? SHUT_WR : how);
}

int HookedClose(int descriptor) {
  static auto* const original = Original<decltype(HookedClose)>("close");
  NoteClosing(descriptor);
  return original(descriptor);
}

// gRPC goes on reading for as long as it is given anything. It takes a short read to mean that
// OpenSSL has room for more input, so this reads until `buffer` is full or OpenSSL has nothing
// left.
int HookedTlsRead(SSL* session, void* buffer, int size) {
  static auto* const original = Original<decltype(HookedTlsRead)>("SSL_read");
  const std::shared_ptr<Http2Meter> meter = MeterOf(session);
  const std::span room(static_cast<char*>(buffer), std::max(size, 0));
  if (meter == nullptr || room.empty()) {
    const int received = original(session, buffer, size);
    if (received > 0) ReadMeter::Decrypted({room.data(), static_cast<std::size_t>(received)});
    return received;
  }
  std::span<char> left = room.subspan(meter->Deliver(room));
  while (!left.empty()) {
    const int received = original(session, left.data(), static_cast<int>(left.size()));
    if (received <= 0 && left.size() == room.size()) return received;
    if (received <= 0) break;
    if (!meter->Receive({left.data(), static_cast<std::size_t>(received)})) return -1;
    left = left.subspan(meter->Deliver(left));
  }
  return static_cast<int>(room.size() - left.size());
}

int HookedTlsWrite(SSL* session, void* buffer, int size) {
  static auto* const original = Original<decltype(HookedTlsWrite)>("SSL_write");
  const std::shared_ptr<Http2Meter> meter = MeterOf(session);
  if (meter == nullptr || size <= 0) return original(session, buffer, size);
  const std::array pieces = {std::span(static_cast<char*>(buffer), size)};
  meter->Amend(pieces);
  const int sent = original(session, buffer, size);
  if (sent > 0) meter->Sent(pieces[0].first(sent));
  return sent;
}

void HookedTlsFree(SSL* session) {
  static auto* const original = Original<decltype(HookedTlsFree)>("SSL_free");
  if (session != nullptr) NoteClosing(reinterpret_cast<CallerSockets::Handle>(session));
  original(session);
}

}  // namespace pgkeel
