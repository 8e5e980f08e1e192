#include "server/postgres/cancel_request.h"

#include <arpa/inet.h>
#include <libpq-fe.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstring>
#include <utility>

namespace pgkeel {

#ifdef LIBPQ_HAS_ASYNC_CANCEL

struct CancelRequest::Protocol {
  std::unique_ptr<PGcancelConn, decltype(&PQcancelFinish)> cancel{nullptr, PQcancelFinish};
};

void CancelRequest::Start(pg_conn* connection) {
  protocol_->cancel.reset(PQcancelCreate(connection));
  if (PQcancelStart(protocol_->cancel.get()) == 0) {
    End(State::kFailed);
  } else {
    Await(PQcancelSocket(protocol_->cancel.get()), SocketWatch::Event::kWritable);
  }
}

void CancelRequest::Advance() {
  const PostgresPollingStatusType status = PQcancelPoll(protocol_->cancel.get());
  const int socket = PQcancelSocket(protocol_->cancel.get());
  if (status == PGRES_POLLING_READING) {
    Await(socket, SocketWatch::Event::kReadable);
  } else if (status == PGRES_POLLING_WRITING) {
    Await(socket, SocketWatch::Event::kWritable);
  } else {
    End(status == PGRES_POLLING_OK ? State::kDelivered : State::kFailed);
  }
}

#else

namespace {

// Before version 17, libpq has no cancel that does not block, and keeps the key to itself. This
// is how a PGcancel begins in all those versions; Start checks it against the backend's pid.
struct CancelTarget {
  struct {
    sockaddr_storage address;
    socklen_t size;
  } server;
  std::int32_t pid;
  std::int32_t key;
};

constexpr std::uint32_t kCancelRequestCode = 80877102;

}  // namespace

struct CancelRequest::Protocol {
  std::array<std::uint32_t, 4> packet{};
  bool sent = false;
};

void CancelRequest::Start(pg_conn* connection) {
  const std::unique_ptr<PGcancel, decltype(&PQfreeCancel)> cancel(PQgetCancel(connection),
                                                                  PQfreeCancel);
  CancelTarget target{};
  if (cancel != nullptr) std::memcpy(&target, cancel.get(), sizeof(target));
  if (cancel == nullptr || target.pid != PQbackendPID(connection)) {
    End(State::kFailed);
    return;
  }
  protocol_->packet = {htonl(sizeof(protocol_->packet)), htonl(kCancelRequestCode),
                       htonl(target.pid), htonl(target.key)};
  const auto* address = reinterpret_cast<const sockaddr*>(&target.server.address);
  const int fd = socket(address->sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (fd >= 0 && (connect(fd, address, target.server.size) == 0 || errno == EINPROGRESS)) {
    Await(fd, SocketWatch::Event::kWritable);
  } else {
    End(State::kFailed);
  }
  if (fd >= 0) close(fd);
}

void CancelRequest::Advance() {
  const int socket = watch_->socket();
  if (!std::exchange(protocol_->sent, true)) {
    const auto& packet = protocol_->packet;
    if (send(socket, packet.data(), sizeof(packet), MSG_NOSIGNAL) != sizeof(packet)) {
      End(State::kFailed);
      return;
    }
  }
  // The server answers by closing the socket.
  char byte = 0;
  const ssize_t received = recv(socket, &byte, 1, 0);
  if (received < 0 && errno == EAGAIN) {
    watch_->Await(SocketWatch::Event::kReadable);
  } else {
    End(received == 0 ? State::kDelivered : State::kFailed);
  }
}

#endif

CancelRequest::CancelRequest(Loop& loop, pg_conn* connection, std::function<void()> ended)
    : loop_(loop), ended_(std::move(ended)), protocol_(std::make_unique<Protocol>()) {
  Start(connection);
}

CancelRequest::~CancelRequest() = default;

void CancelRequest::Await(int socket, SocketWatch::Event event) {
  watch_ = SocketWatch::Create(loop_, socket, [this](SocketWatch::Event) { Advance(); });
  if (watch_ == nullptr) {
    End(State::kFailed);
  } else {
    watch_->Await(event);
  }
}

void CancelRequest::End(State state) {
  state_ = state;
  watch_.reset();
  ended_();
}

}  // namespace pgkeel
