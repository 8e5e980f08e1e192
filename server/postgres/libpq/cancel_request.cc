#include "server/postgres/libpq/cancel_request.h"

#include <arpa/inet.h>
#include <libpq-fe.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstring>
#include <utility>

struct pg_cancel_conn;

#include "server/postgres/libpq/newer_libpq.h"

namespace pgkeel {
namespace {

// The libpq that is loaded may be newer or older than the one that was built against, so its
// cancel functions are looked up at run time.
struct LibpqCancel {
  static const LibpqCancel& Get() {
    static const LibpqCancel kLoaded;
    return kLoaded;
  }

  pg_cancel_conn* (*create)(PGconn*) = InLibpq<pg_cancel_conn*(PGconn*)>("PQcancelCreate");
  int (*start)(pg_cancel_conn*) = InLibpq<int(pg_cancel_conn*)>("PQcancelStart");
  PostgresPollingStatusType (*poll)(pg_cancel_conn*) =
      InLibpq<PostgresPollingStatusType(pg_cancel_conn*)>("PQcancelPoll");
  int (*socket)(const pg_cancel_conn*) = InLibpq<int(const pg_cancel_conn*)>("PQcancelSocket");
  void (*finish)(pg_cancel_conn*) = InLibpq<void(pg_cancel_conn*)>("PQcancelFinish");
};

// Before version 17, libpq has no cancel that does not block, and keeps the key to itself. This
// is how a PGcancel begins in all those versions; StartByHand checks it against the backend's pid.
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
  std::unique_ptr<pg_cancel_conn, void (*)(pg_cancel_conn*)> cancel{nullptr,
                                                                    LibpqCancel::Get().finish};
  std::array<std::uint32_t, 4> packet{};  // these two, when it is sent by hand
  bool sent = false;
};

void CancelRequest::StartInLibpq(pg_conn* connection) {
  const LibpqCancel& libpq = LibpqCancel::Get();
  protocol_->cancel.reset(libpq.create(connection));
  if (libpq.start(protocol_->cancel.get()) == 0) {
    End(State::kFailed);
  } else {
    Await(libpq.socket(protocol_->cancel.get()), SocketWatch::Event::kWritable);
  }
}

void CancelRequest::AdvanceInLibpq() {
  const LibpqCancel& libpq = LibpqCancel::Get();
  const PostgresPollingStatusType status = libpq.poll(protocol_->cancel.get());
  const int socket = libpq.socket(protocol_->cancel.get());
  if (status == PGRES_POLLING_READING) {
    Await(socket, SocketWatch::Event::kReadable);
  } else if (status == PGRES_POLLING_WRITING) {
    Await(socket, SocketWatch::Event::kWritable);
  } else {
    End(status == PGRES_POLLING_OK ? State::kDelivered : State::kFailed);
  }
}

void CancelRequest::StartByHand(pg_conn* connection) {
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

void CancelRequest::AdvanceByHand() {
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

CancelRequest::CancelRequest(Loop& loop, pg_conn* connection, std::function<void()> ended)
    : loop_(loop), ended_(std::move(ended)), protocol_(std::make_unique<Protocol>()) {
  if (LibpqCancel::Get().create != nullptr) {
    StartInLibpq(connection);
  } else {
    StartByHand(connection);
  }
}

CancelRequest::~CancelRequest() = default;

void CancelRequest::Await(int socket, SocketWatch::Event event) {
  watch_ = SocketWatch::Create(loop_, socket, [this](SocketWatch::Event) {
    if (protocol_->cancel != nullptr) {
      AdvanceInLibpq();
    } else {
      AdvanceByHand();
    }
  });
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
