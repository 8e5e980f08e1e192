#include "server/front/postgres/port.h"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <memory>
#include <thread>
#include <utility>

#include "server/front/ports/descriptors.h"

namespace pgkeel {
namespace {

// Of those that have not logged in. A TLS handshake holds far more memory than a plain login.
constexpr std::size_t kMaxGuests = 4096;
constexpr std::size_t kMaxEncryptedGuests = 1024;
constexpr int kMaxPosted = 16;
// Above any id that Linux gives a process, so that nobody takes a client's for a backend's.
constexpr std::uint32_t kLeastProcessId = 1 << 30;

}  // namespace

absl::Status PostgresPort::Listen(int grpc_port) {
  const ListenAddress& address = config().postgres_listen;
  if (address.host.empty()) return absl::OkStatus();
  if (acceptor_.emplace(address, parts_.log).port() == 0)
    return absl::UnavailableError(CannotListen(address, "PGKEEL_POSTGRES_LISTEN"));
  grpc_port_ = grpc_port;
  const std::size_t descriptors = DivideDescriptors(config()).postgres;
  max_guests_ =
      std::min(parts_.access.encrypts() ? kMaxEncryptedGuests : kMaxGuests, descriptors / 4);
  max_sessions_ =
      std::min(descriptors - max_guests_, parts_.memory.limit() / 2 / Pump::kClientBytes);
  parts_.engine.stats().Update([&](Snapshot& now) {
    now.postgres.port = port();
    now.postgres.max_clients = max_sessions_;
  });
  acceptor_->Start([this](int socket) { Accept(socket); });
  return absl::OkStatus();
}

// On the acceptor's thread, which must not get so far ahead of the loop that descriptors run out.
void PostgresPort::Accept(int socket) {
  ++posted_;
  parts_.loop.Post([this, socket] {
    --posted_;
    if (closed_) {
      close(socket);
    } else {
      parts_.loop.Spawn(Serve(socket));
    }
  });
  while (posted_ >= kMaxPosted && !closed_) std::this_thread::sleep_for(1ms);
}

// At the limit, the guest that has been here longest makes way.
std::list<Guest*>::iterator PostgresPort::Enter(Guest& guest) {
  if (guests_.size() >= max_guests_) {
    guests_.front()->Evict();
    guests_.front() = nullptr;
    evicted_.splice(evicted_.end(), guests_, guests_.begin());
    parts_.log.Warn("connection_limit",
                    fmt::format("Port {} has {} clients that have not logged in, so one was closed",
                                port(), max_guests_));
  }
  if (closed_) guest.Evict();
  return guests_.insert(guests_.end(), &guest);
}

void PostgresPort::Exit(std::list<Guest*>::iterator place) {
  (*place == nullptr ? evicted_ : guests_).erase(place);
}

Task<> PostgresPort::Serve(int descriptor) {
  ClientSocket socket(parts_.loop, descriptor);
  if (!socket.ok()) co_return;
  const std::optional<Admitted> admitted = co_await Receive(socket);
  if (!admitted) co_return;
  co_await Attend(socket, *admitted);
  Guest guest(parts_.loop, socket);
  const auto place = Enter(guest);
  co_await guest.Leave();
  Exit(place);
}

Task<std::optional<Admitted>> PostgresPort::Receive(ClientSocket& socket) {
  Guest guest(parts_.loop, socket);
  const auto place = Enter(guest);
  const std::function<TlsContext()> tls = [this] { return CurrentTls(); };
  Guest::Outcome outcome =
      co_await guest.LogIn(parts_.access, config().callers, parts_.database, tls);
  std::optional<Admitted> admitted;
  if (auto* found = std::get_if<Admitted>(&outcome)) admitted = std::move(*found);
  if (const auto* key = std::get_if<CancelKey>(&outcome)) Cancel(*key);
  if (const auto* failure = std::get_if<Failure>(&outcome)) Refuse(socket, *failure);
  if (std::holds_alternative<Guest::SpeaksGrpc>(outcome)) {
    parts_.log.Warn("wrong_port",
                    fmt::format("A gRPC client connected to port {}, which speaks PostgreSQL's "
                                "protocol. It should use port {}",
                                port(), grpc_port_),
                    {{"peer", socket.peer()}});
  }
  if (!admitted) co_await guest.Leave();
  Exit(place);
  co_return admitted;
}

void PostgresPort::Refuse(ClientSocket& socket, const Failure& failure) {
  socket.stream().Write(ErrorMessage(failure, Moment::kLogin));
  parts_.engine.stats().Update([](Snapshot& now) { ++now.postgres.failed_logins; });
  const bool denied = SqlstateOf(failure, Moment::kLogin).starts_with("28");
  parts_.log.Warn(denied ? "access_denied" : "client_refused", failure.message(),
                  {{"peer", socket.peer()}});
}

Task<> PostgresPort::Attend(ClientSocket& socket, const Admitted& admitted) {
  const std::string& caller = admitted.caller.name;
  Reservation memory(&parts_.memory.For(caller, MemoryBudget::Term::kStream));
  std::optional<Failure> refusal =
      Reserve(memory, Pump::kClientBytes, v1::FAILURE_CODE_POOL_EXHAUSTED);
  if (sessions_.size() >= max_sessions_) {
    refusal = Transient(v1::FAILURE_CODE_POOL_EXHAUSTED,
                        fmt::format("The port has all {} clients that it may.", max_sessions_),
                        "Close idle clients, or raise PGKEEL_MEMORY_BUDGET and the limit on file "
                        "descriptors.");
  }
  if (draining_) refusal = ShuttingDown();
  if (refusal) {
    Refuse(socket, *refusal);
    co_return;
  }
  const CancelKey key = NewKey();
  Origin origin{.rpc = Rpc::kPostgres,
                .request_id = std::to_string(key.process),
                .caller = caller,
                .terms = config().callers.For(caller),
                .peer = socket.peer(),
                .read_only = admitted.caller.read_only};
  Call call(parts_.loop, std::move(origin), Clock::now(), std::nullopt,
            &parts_.memory.For(caller, MemoryBudget::Term::kLasting));
  PortSession session(context_, call, socket.stream(), admitted.settings, std::move(memory));
  sessions_.emplace(key.process, Session{key.secret, call, session, admitted.credentials});
  const bool started = co_await session.Start(key);
  SharedStats& stats = parts_.engine.stats();
  stats.Update([&](Snapshot& now) {
    ++(started ? now.postgres.logins : now.postgres.failed_logins);
    now.postgres.clients += started ? 1 : 0;
  });
  if (started) {
    co_await session.Run();
    stats.Update([](Snapshot& now) { --now.postgres.clients; });
  }
  sessions_.erase(key.process);
}

CancelKey PostgresPort::NewKey() const {
  while (true) {
    const std::string random = RandomBytes(8);
    const CancelKey key{.process = kLeastProcessId | ReadInt32(random) >> 2,
                        .secret = ReadInt32(random.substr(4))};
    if (!sessions_.contains(key.process)) return key;
  }
}

// The session sends nothing more until the cancel has arrived, so its socket may close at once.
void PostgresPort::Cancel(CancelKey key) {
  const auto found = sessions_.find(key.process);
  const bool known = found != sessions_.end() && found->second.secret == key.secret;
  if (known) found->second.session.Cancel();
  parts_.engine.stats().Update(
      [&](Snapshot& now) { ++(known ? now.postgres.cancels : now.postgres.stray_cancels); });
}

TlsContext PostgresPort::CurrentTls() {
  Certificates files = parts_.access.certificates();
  if (files != certificates_) tls_ = MakeTlsContext(certificates_ = std::move(files));
  return tls_;
}

void PostgresPort::BeginDrain() {
  draining_ = true;
  for (const auto& [process, one] : sessions_) one.call.AskToLeave();
}

void PostgresPort::Close(TimePoint answer_by) {
  closed_ = true;
  if (acceptor_) acceptor_->Close();
  for (Guest* guest : guests_) guest->Evict();
  for (const auto& [process, one] : sessions_)
    one.call.Interrupt(Call::Interruption::kShutdown, answer_by);
}

void PostgresPort::CheckCredentialsAgain() {
  if (!parts_.access.authenticates()) return;
  for (const auto& [process, one] : sessions_) {
    if (!parts_.access.Authenticate(one.credentials, config().callers).ok())
      one.call.Interrupt(Call::Interruption::kRevoked, kNever);
  }
}

void PostgresPort::RenewTerms() {
  for (const auto& [process, one] : sessions_)
    one.call.set_terms(config().callers.For(one.call.origin().caller));
  CheckCredentialsAgain();  // a read-only caller may have lost its login
}

}  // namespace pgkeel
