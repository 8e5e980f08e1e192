#include "server/postgres/relay/socket_stream.h"

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <system_error>

namespace pgkeel {
namespace {

constexpr std::size_t kReadBytes = std::size_t{64} << 10;
constexpr std::size_t kMostWrittenAtOnce = std::size_t{1} << 20;
constexpr std::size_t kMostPutOff = 4096;
constexpr const char* kClosedByPeer = "the connection closed";

bool WouldBlock() { return errno == EAGAIN || errno == EINTR; }

}  // namespace

std::unique_ptr<SocketStream> SocketStream::Create(Loop& loop, int socket) {
  std::unique_ptr<SocketStream> stream(new SocketStream());
  stream->watch_ =
      SocketWatch::Create(loop, socket, [self = stream.get()](SocketWatch::Event event) {
        if (event == SocketWatch::Event::kEndOfTurn) {
          self->Flush();
          if (self->out_.empty()) std::string().swap(self->out_);
          return;
        }
        // OpenSSL may have been waiting to write, in order to read.
        self->readable_ |= event == SocketWatch::Event::kReadable || self->tls_ != nullptr;
        if (self->ready_) self->ready_();
      });
  return stream->watch_ == nullptr ? nullptr : std::move(stream);
}

std::optional<char> SocketStream::Sniff() {
  char byte = 0;
  const ssize_t received = recv(socket(), &byte, 1, MSG_PEEK);
  if (received > 0) return byte;
  if (received < 0 && WouldBlock()) {
    watch_->Await(SocketWatch::Event::kReadable);
  } else {
    ending_ = kClosedByPeer;
  }
  return std::nullopt;
}

void SocketStream::UseTls(ssl_st* session) {
  tls_ = session;
  readable_ = true;
  SSL_set_mode(tls_, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER |
                         SSL_MODE_RELEASE_BUFFERS);
}

bool SocketStream::Handshake() {
  ERR_clear_error();
  const int result = SSL_do_handshake(tls_);
  if (result <= 0) ending_ = AwaitTls(result);
  return result > 0;
}

std::string SocketStream::AwaitTls(int result) {
  const int error = SSL_get_error(tls_, result);
  if (error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE) {
    watch_->Await(error == SSL_ERROR_WANT_READ ? SocketWatch::Event::kReadable
                                               : SocketWatch::Event::kWritable);
    return "";
  }
  const char* reason = ERR_reason_error_string(ERR_peek_last_error());
  ERR_clear_error();
  return reason == nullptr ? kClosedByPeer : reason;
}

std::string_view SocketStream::Read(std::size_t wanted) {
  if (readable_ && ending_.empty()) in_.erase(0, std::exchange(taken_, 0));
  // Reading here first lets a connection's own buffer be only as large as what it was sent.
  std::array<char, kReadBytes> buffer;  // NOLINT(cppcoreguidelines-pro-type-member-init)
  while (readable_ && ending_.empty() && input().size() < wanted)
    in_.append(buffer.data(), Receive(buffer.data(), buffer.size()));
  if (tls_ == nullptr && ending_.empty() && input().size() < wanted)
    watch_->Await(SocketWatch::Event::kReadable);
  return input();
}

std::size_t SocketStream::Receive(char* buffer, std::size_t size) {
  if (tls_ != nullptr) {
    ERR_clear_error();
    const int received = SSL_read(tls_, buffer, static_cast<int>(size));
    readable_ = received > 0;
    if (received <= 0) ending_ = AwaitTls(received);
    return std::max(received, 0);
  }
  const ssize_t received = recv(socket(), buffer, size, 0);
  readable_ = std::cmp_equal(received, size);
  if (received == 0) ending_ = kClosedByPeer;
  if (received < 0 && !WouldBlock()) ending_ = std::generic_category().message(errno);
  return std::max<ssize_t>(received, 0);
}

void SocketStream::Flush() {
  while (unsent() > 0 && !unwritable_) {
    const std::size_t sent = Send(std::string_view(out_).substr(sent_, kMostWrittenAtOnce));
    if (sent == 0) break;
    sent_ += sent;
  }
  if (unwritable_) sent_ = out_.size();
  // Only once half has gone, or a slow reader would have a large message moved again and again.
  if (sent_ >= unsent()) out_.erase(0, std::exchange(sent_, 0));
}

void SocketStream::FlushSoon() {
  if (unsent() > kMostPutOff) {
    Flush();
  } else if (unsent() > 0) {
    watch_->Await(SocketWatch::Event::kEndOfTurn);
  }
}

std::size_t SocketStream::Send(std::string_view bytes) {
  if (tls_ != nullptr) {
    ERR_clear_error();
    const int sent = SSL_write(tls_, bytes.data(), static_cast<int>(bytes.size()));
    if (sent <= 0) unwritable_ = !AwaitTls(sent).empty();
    return std::max(sent, 0);
  }
  const ssize_t sent = send(socket(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
  if (sent >= 0) return sent;
  unwritable_ = !WouldBlock();
  if (!unwritable_) watch_->Await(SocketWatch::Event::kWritable);
  return 0;
}

void SocketStream::Trim() {
  if (input().empty()) {
    std::string().swap(in_);
    taken_ = 0;
  }
  if (out_.empty()) std::string().swap(out_);
}

}  // namespace pgkeel
