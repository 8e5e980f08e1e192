// Keeps a session's settings in force on the connection that it has now: its start-up options, and
// those that it carries from the last one.
#ifndef PGKEEL_SERVER_SESSION_CARRIER_H_
#define PGKEEL_SERVER_SESSION_CARRIER_H_

#include "server/exchange/exchange.h"
#include "server/session/session_state.h"

namespace pgkeel {

class Carrier {
 public:
  Carrier(Exchange& exchange, SessionState& state);

  // Ahead of a step, and in its flight: queues whatever the connection lacks. That has a block of
  // its own, or the caller's BEGIN would take it in, and a rollback would drop the role. Should it
  // fail, PostgreSQL skips the step.
  void Apply();
  // After the step: notes whether that was done.
  void Confirm();
  // Follows statement `index` with the start-up options that it resets.
  void Restore(const PlannedStatement& statement, std::uint32_t index);

 private:
  Exchange& exchange_;
  SessionState& state_;
  Settings start_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SESSION_CARRIER_H_
