// One client of the PostgreSQL port, from its login to its end. It holds a connection only while it
// has a flight, a transaction or a pin.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_PORT_SESSION_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_PORT_SESSION_H_

#include <optional>

#include "server/front/postgres/guest.h"
#include "server/front/postgres/pump.h"

namespace pgkeel {

class PortSession {
 public:
  PortSession(PortContext& port, Call& call, SocketStream& stream, const Settings& startup,
              Reservation memory);
  PortSession(const PortSession&) = delete;
  PortSession& operator=(const PortSession&) = delete;
  ~PortSession();

  // Tries the start-up options, and completes the login. False once the client has been refused.
  Task<bool> Start(CancelKey key);
  Task<> Run();
  void Cancel() { pump_.Cancel(handling_); }

 private:
  Task<> Handle(ClientMessage message);
  Task<> Tidy();
  void Release();
  // Answers for whatever the trouble has cut short, `unsent` included, and gives up the lease.
  void GiveUp(const ClientMessage* unsent);
  void End(const Failure& failure);
  void EndWith(std::string_view postgres_error);
  void PublishPinned(bool pinned);

  PortClient client_;
  Pump pump_;
  bool handling_ = false;  // a message has been taken, and not yet sent on
  bool untidy_ = false;    // something has been sent since the last follow-up
  bool pinned_ = false;
  bool over_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_PORT_SESSION_H_
