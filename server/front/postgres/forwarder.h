// Deals with one message from a client: it answers it, refuses it, or sends it to PostgreSQL, on a
// connection that it borrows and makes ready if it has to.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_FORWARDER_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_FORWARDER_H_

#include <optional>
#include <string>

#include "server/front/postgres/pump.h"

namespace pgkeel {

// Gets the pump a lease for that message, or without one for the login.
Task<std::optional<Failure>> Borrow(Pump& pump, const ClientMessage* message);

class Forwarder {
 public:
  // Past this many, a Parse is refused.
  static constexpr std::size_t kMaxStatements = 10'000;

  Forwarder(Pump& pump, ClientMessage& message)
      : pump_(pump), client_(pump.client()), message_(message) {}

  // False if the pump met trouble before the message had been dealt with.
  Task<bool> Run();

 private:
  Task<> Query();
  Task<> Parse();
  Task<> Bind();
  Task<> Describe();
  Task<> Execute();
  Task<> Close();
  Task<> CallFunction();
  void Sync();
  void PassInCopy();

  // These are false once the message has been refused or skipped, or trouble has come.
  Task<bool> TakeWhole();
  Task<bool> ReadSql(std::string_view text, bool is_shared);
  Task<bool> Connect();
  Task<bool> GetReady(const std::string* name, const StatementPtr& statement, bool runs);
  Task<bool> FollowParameters();
  bool WellFormed(bool is);
  bool GoesOn() const { return !done_ && !pump_.trouble() && !client_.skipping; }

  void Send(Request request);
  void Refuse(const Failure& failure);
  void RefuseWith(std::string error);

  Pump& pump_;
  PortClient& client_;
  ClientMessage& message_;
  bool done_ = false;
};

// Whether this message, or one that follows it at once, runs its SQL.
bool Runs(const PortClient& client, const ClientMessage& message);
// Without a lease: does what follows an error in this message.
void EndInError(PortClient& client, const ClientMessage& message);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_FORWARDER_H_
