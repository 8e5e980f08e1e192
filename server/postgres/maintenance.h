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

// What else there is to do during a wait. Returns when to be called again, or nothing to give up.
using Meanwhile = std::function<std::optional<TimePoint>(TimePoint now)>;

// Waits for the flight and any cancel to end, cancelling from `cancel_at`. kClean here means only
// that nothing is in flight any more. `listener` is the pipeline's.
Task<Restored> Settle(Wakeup& listener, Connection& connection, TimePoint cancel_at,
                      Duration stall_timeout, Meanwhile meanwhile = nullptr);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_MAINTENANCE_H_
