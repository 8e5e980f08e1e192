#include "server/front/grpc/sockets/socket_hooks.h"

#include <dlfcn.h>
#include <openssl/ssl.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <span>
#include <string_view>
#include <utility>

#include "absl/container/inlined_vector.h"
#include "server/postgres/libpq/read_meter.h"
#include "server/postgres/relay/message.h"
#include "server/runtime/write_runs.h"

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

// gRPC serves no session that has not named one of these, by ALPN or by the older NPN.
bool IsGrpcs(const SSL* session) {
  const unsigned char* name = nullptr;
  unsigned size = 0;
  SSL_get0_alpn_selected(session, &name, &size);
  if (size == 0) SSL_get0_next_proto_negotiated(session, &name, &size);
  const std::string_view protocol(reinterpret_cast<const char*>(name), size);
  return SSL_is_server(session) != 0 && (protocol == "h2" || protocol == "grpc-exp");
}

// OpenSSL calls this as it frees any session. `marked` is null unless MeterOf has seen that one.
void OnSessionFreed(void* /*session*/, void* marked, CRYPTO_EX_DATA* /*all*/, int /*index*/,
                    long /*unused*/, void* /*unused*/) {  // NOLINT(google-runtime-int): OpenSSL's
  const std::shared_ptr<CallerSockets> sockets = hooked_sockets.load();
  if (marked != nullptr && sockets != nullptr)
    sockets->Release(reinterpret_cast<CallerSockets::Handle>(marked));
}

std::shared_ptr<Http2Meter> MeterOf(SSL* session) {
  static const int kMark = SSL_get_ex_new_index(0, nullptr, nullptr, nullptr, OnSessionFreed);
  const std::shared_ptr<CallerSockets> sockets = hooked_sockets.load();
  if (sockets == nullptr || !IsGrpcs(session)) return nullptr;
  // Reads and writes of one session never overlap.
  SSL_set_ex_data(session, kMark, session);
  return sockets->SessionMeter(reinterpret_cast<CallerSockets::Handle>(session));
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

// As recvmsg, but a client that speaks PostgreSQL's protocol is noticed.
ssize_t ReceiveAndLook(int socket, msghdr* message, int flags) {
  static auto* const original = Original<decltype(ReceiveAndLook)>("recvmsg");
  const ssize_t received = original(socket, message, flags);
  if (received <= 0 || std::cmp_greater(received, message->msg_iov->iov_len)) return received;
  const std::string_view bytes(static_cast<const char*>(message->msg_iov->iov_base), received);
  if (!IsWholeOpening(bytes)) return received;
  if (const std::shared_ptr<CallerSockets> sockets = hooked_sockets.load())
    sockets->NoteStranger(socket);
  return received;
}

}  // namespace

void HookSockets(std::shared_ptr<CallerSockets> sockets) { hooked_sockets = std::move(sockets); }

// Under other names, so that they do not clash with the headers' declarations.
ssize_t HookedReceive(int socket, msghdr* message, int flags) asm("recvmsg");
ssize_t HookedSend(int socket, const msghdr* message, int flags) asm("sendmsg");
int HookedShutdown(int socket, int how) asm("shutdown");
int HookedTlsRead(SSL* session, void* buffer, int size) asm("SSL_read");
int HookedTlsWrite(SSL* session, void* buffer, int size) asm("SSL_write");

ssize_t HookedReceive(int socket, msghdr* message, int flags) {
  const std::shared_ptr<Http2Meter> meter = MeterOf(socket);
  if (meter == nullptr) return ReceiveAndLook(socket, message, flags);
  const Pieces room = PiecesOf(*message);
  const std::size_t control_room = std::exchange(message->msg_controllen, 0);
  while (!meter->has_undelivered()) {
    message->msg_controllen = control_room;
    const ssize_t received = ReceiveAndLook(socket, message, flags);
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
  flags |= WriteRuns::FlagsFor(socket);
  const std::shared_ptr<Http2Meter> meter = MeterOf(socket);
  if (meter == nullptr) return original(socket, message, flags);
  const Pieces pieces = PiecesOf(*message);
  meter->Amend(pieces);
  const ssize_t sent = original(socket, message, flags);
  if (sent <= 0) return sent;
  for (const std::span<char> piece : Front(pieces, sent)) meter->Sent(piece);
  return sent;
}

// gRPC shuts down every socket that it has served, before it closes it.
int HookedShutdown(int socket, int how) {
  static auto* const original = Original<decltype(HookedShutdown)>("shutdown");
  const std::shared_ptr<CallerSockets> sockets = hooked_sockets.load();
  return original(socket, sockets != nullptr && sockets->Release(socket) ? SHUT_WR : how);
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

}  // namespace pgkeel
