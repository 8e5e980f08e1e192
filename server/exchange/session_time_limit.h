// Tells a statement_timeout that a session's SQL set from those that pgkeel set for its steps.
//
// PostgreSQL has one setting for both, and a rollback or RESET can bring back any earlier value.
// So each value that pgkeel sets stands for the session's own limit at that time, and is no round
// number, which a person would choose.
#ifndef PGKEEL_SERVER_EXCHANGE_SESSION_TIME_LIMIT_H_
#define PGKEEL_SERVER_EXCHANGE_SESSION_TIME_LIMIT_H_

#include <chrono>
#include <map>

#include "server/config/config.h"

namespace pgkeel {

class SessionTimeLimit {
 public:
  // `baseline` is what RESET gives.
  explicit SessionTimeLimit(Duration baseline) : baseline_(baseline) {}

  // The value to set for a step with `left` to run. `own` is the session's limit, or zero.
  Duration Choose(Duration left, Duration own);
  // The session's own limit, or zero, given the value that is in force.
  Duration OwnLimit(Duration in_force) const;

 private:
  Duration baseline_;
  std::map<Duration, Duration> own_limits_;  // by the value that pgkeel set
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_SESSION_TIME_LIMIT_H_
