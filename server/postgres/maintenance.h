// Work on a connection between calls. The connection must outlive each task,
// and breaking it ends the task early.
#ifndef PGKEEL_SERVER_POSTGRES_MAINTENANCE_H_
#define PGKEEL_SERVER_POSTGRES_MAINTENANCE_H_

#include <functional>
#include <optional>
#include <string>

#include "server/postgres/connection.h"
#include "server/runtime/loop.h"

namespace pgkeel {

// Runs `sql`. The cause when it fails or takes longer than `limit`; the connection is then broken.
Task<std::optional<std::string>> Ping(Loop& loop, Connection& connection, const std::string& sql,
                                      Duration limit);

enum class Restored : std::uint8_t {
  kClean,
  kBroken,
  kSilent,    // neither the flight nor its cancel got any answer
  kStubborn,  // the server took the cancel, yet the statement ran on
  kDirty,     // no reset worked, or a cancel may still arrive
};

// What else there is to do during a wait. Returns when to be called again, or nothing to give up.
using Meanwhile = std::function<std::optional<TimePoint>(TimePoint now)>;

// Waits for the flight and any cancel to end, cancelling from `cancel_at`. kClean here means only
// that nothing is in flight any more. `listener` is the pipeline's.
Task<Restored> Settle(Wakeup& listener, Connection& connection, TimePoint cancel_at,
                      Duration stall_timeout, Meanwhile meanwhile = nullptr);

// Stops whatever a call left running, drops its late results, and resets the session. A server
// gets `stall_timeout` to answer a cancel.
Task<Restored> Restore(Loop& loop, Connection& connection, Duration stall_timeout);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_MAINTENANCE_H_
