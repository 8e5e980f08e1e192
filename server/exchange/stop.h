// Why work on a connection stopped short. Every function that flies returns one when it fails.
#ifndef PGKEEL_SERVER_EXCHANGE_STOP_H_
#define PGKEEL_SERVER_EXCHANGE_STOP_H_

#include <optional>

#include "server/policy/failure.h"
#include "server/postgres/reply.h"
#include "server/postgres/server_error.h"

namespace pgkeel {

// It is not yet a Failure, because the outcome depends on which statements that is to speak for.
// Exchange::Explain adds it.
struct Stop {
  Failure cause;
  std::optional<ServerError> error;  // PostgreSQL's, if there is one
  Command command{Purpose::kSync};   // the command that it answered
  bool can_continue = false;         // after that error, the call is free to send more
};

using Stopped = std::optional<Stop>;

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_STOP_H_
