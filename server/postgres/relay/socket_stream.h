// The bytes of one socket, plain or under TLS, with a buffer each way. Nothing here blocks.
#ifndef PGKEEL_SERVER_POSTGRES_RELAY_SOCKET_STREAM_H_
#define PGKEEL_SERVER_POSTGRES_RELAY_SOCKET_STREAM_H_

#include <cstddef>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "server/runtime/loop.h"

struct ssl_st;

namespace pgkeel {

class SocketStream {
 public:
  // Its writer should pause while so much is unsent.
  static constexpr std::size_t kFullBytes = std::size_t{64} << 10;

  // Works on a duplicate of `socket`. Null when the process has run out of descriptors.
  static std::unique_ptr<SocketStream> Create(Loop& loop, int socket);

  // `ready` runs once more input may have come after a Peek found too little, and once a Flush that
  // left something may go on.
  void OnReady(std::function<void()> ready) { ready_ = std::move(ready); }
  int socket() const { return watch_->socket(); }

  // The first byte, which stays in the socket. Nothing until it has come.
  std::optional<char> Sniff();
  // From here on all bytes pass through `session`, which must outlive their use.
  void UseTls(ssl_st* session);
  // Advances its handshake. True once that is complete; if it fails, the stream has ended.
  bool Handshake();

  // The input, after reading until it has `wanted` bytes or the socket has no more. The view lasts
  // until the next Peek or Trim.
  std::string_view Peek(std::size_t wanted) {
    return input().size() >= wanted ? input() : Read(wanted);
  }
  std::string_view input() const { return std::string_view(in_).substr(taken_); }
  void Consume(std::size_t count) { taken_ += count; }
  // Makes the next Peek ask the socket, though the loop has not said that it is readable.
  void ExpectInput() { readable_ = true; }
  // Why no more input will come; empty until then.
  const std::string& ending() const { return ending_; }

  // After a write has failed, all output is dropped.
  void Write(std::string_view bytes) { out_ += bytes; }
  void Flush();
  // The same, but a little output waits for the end of the loop's turn. Sending wakes a process
  // that often takes this core, so the sessions that are ready do their work first, with warm
  // caches.
  void FlushSoon();
  std::size_t unsent() const { return out_.size() - sent_; }
  bool full() const { return unsent() >= kFullBytes; }

  // Frees the buffers that are empty.
  void Trim();
  std::size_t buffer_bytes() const { return in_.capacity() + out_.capacity(); }

 private:
  SocketStream() = default;

  std::string_view Read(std::size_t wanted);
  // Each returns a count of bytes, which is zero if the socket is not ready or has failed.
  std::size_t Receive(char* buffer, std::size_t size);
  std::size_t Send(std::string_view bytes);
  // After OpenSSL has returned `result`: waits for the socket, or says why that is no use.
  std::string AwaitTls(int result);

  std::unique_ptr<SocketWatch> watch_;
  std::function<void()> ready_;
  ssl_st* tls_ = nullptr;
  std::string in_;
  std::size_t taken_ = 0;
  std::string out_;
  std::size_t sent_ = 0;
  bool readable_ = true;
  bool unwritable_ = false;  // for good
  std::string ending_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_RELAY_SOCKET_STREAM_H_
