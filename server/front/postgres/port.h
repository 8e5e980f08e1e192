// The PostgreSQL port: its listener, its limits, and the clients that are there.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_PORT_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_PORT_H_

#include <atomic>
#include <cstdint>
#include <list>
#include <map>
#include <optional>
#include <string>

#include "server/front/ports/acceptor.h"
#include "server/front/postgres/port_session.h"

namespace pgkeel {

class PostgresPort {
 public:
  struct Parts {
    Loop& loop;
    Engine& engine;
    const Access& access;
    MemoryBudget& memory;
    Log& log;
    std::string database;  // the name that clients must ask for
  };

  explicit PostgresPort(Parts parts) : parts_(std::move(parts)), context_{parts_.engine} {}

  // Does nothing if the port is off.
  absl::Status Listen(int grpc_port);
  int port() const { return acceptor_ ? acceptor_->port() : 0; }
  bool accepting() const { return !acceptor_ || !acceptor_->failing(); }

  int running() const { return static_cast<int>(sessions_.size()); }
  // Refuses logins, and closes each client once its transaction has ended. Cancels still work.
  void BeginDrain();
  void Close(TimePoint answer_by);
  // As in Dispatcher.
  void CheckCredentialsAgain();
  void RenewTerms();

 private:
  struct Session {
    std::uint32_t secret;
    Call& call;
    PortSession& session;
    const PortCredentials& credentials;
  };

  const Config& config() const { return parts_.engine.config(); }
  void Accept(int socket);
  Task<> Serve(int descriptor);
  Task<std::optional<Admitted>> Receive(ClientSocket& socket);
  Task<> Attend(ClientSocket& socket, const Admitted& admitted);
  void Refuse(ClientSocket& socket, const Failure& failure);
  void Cancel(CancelKey key);
  CancelKey NewKey() const;
  TlsContext CurrentTls();
  std::list<Guest*>::iterator Enter(Guest& guest);
  void Exit(std::list<Guest*>::iterator place);

  Parts parts_;
  PortContext context_;
  int grpc_port_ = 0;
  std::size_t max_guests_ = 0;
  std::size_t max_sessions_ = 0;
  std::list<Guest*> guests_;                   // the oldest first
  std::list<Guest*> evicted_;                  // and not yet gone
  std::map<std::uint32_t, Session> sessions_;  // by the process id that each was given
  Certificates certificates_;
  TlsContext tls_;
  bool draining_ = false;
  std::atomic<bool> closed_ = false;
  std::atomic<int> posted_ = 0;  // sockets on their way from the acceptor's thread
  std::optional<Acceptor> acceptor_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_PORT_H_
