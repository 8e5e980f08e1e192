// A connection, and the pool's record of it.
#ifndef PGKEEL_SERVER_POOL_SLOT_H_
#define PGKEEL_SERVER_POOL_SLOT_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <source_location>
#include <string>
#include <string_view>
#include <vector>

#include "server/context/call.h"
#include "server/postgres/pooled_connection.h"

namespace pgkeel {

// This long after its budget every timer of a call has fired, so nothing legitimate holds its
// lease.
inline constexpr Duration kOrphanGrace = 5s;

// An idle connection whose reset was put off gets it after this long, in case it holds a lock.
inline constexpr Duration kLongestUnreset = 1s;

class Call;

// For how long a lease may be held, which decides its share of the pool.
enum class LeaseKind : std::uint8_t {
  kBrief,    // a Query or Batch
  kStep,     // one step of a session, which will end by itself
  kSession,  // a session's transaction or pin
  kStream,   // a stream, a Transaction or a COPY
};

// Why a session keeps its lease between transactions.
struct PinReasons {
  std::vector<std::string_view> names;  // static texts
  bool avoidable = false;               // with PINNING_WHEN_NEEDED, perhaps
};

// Who holds a connection, and for how long that is plausible.
struct LeaseRecord {
  Origin origin;
  std::uint64_t fingerprint = 0;
  std::source_location where;
  LeaseKind kind = LeaseKind::kBrief;
  bool trial = false;  // the half-open breaker's one call
  // Set for a step that runs on the connection that is kept for short calls.
  Call* borrower = nullptr;
  PinReasons pins;
  TimePoint since;
  TimePoint leaked_at = kNever;
  // A stream or transaction may be long. It is a leak only once its caller keeps it waiting.
  bool leaks_only_by_waiting = false;
  TimePoint waiting_since = kNever;
  TimePoint orphaned_at = kNever;
};

struct Slot {
  enum class State : std::uint8_t { kIdle, kLeased, kChecking, kRestoring, kClosed };

  std::unique_ptr<PooledConnection> connection;
  SlotKey key;
  State state = State::kChecking;
  TimePoint opened_at;
  TimePoint expires_at;
  TimePoint used_at;      // by a call; pings do not keep a connection from expiring
  TimePoint verified_at;  // when the server last answered on it
  std::uint64_t queries = 0;
  std::optional<CloseReason> condemned;  // to be closed when it comes back
  bool awaits_successor = false;         // it would be closed, were it not the pool's last
  std::string context;                   // of the current lease or the last
  TimePoint turn_ends = kLongAgo;        // until then, waiters with that context go first
  LeaseRecord record;                    // the current or the last
};

// Shared with whichever lease or task is using the connection, so that the pool can drop a slot
// at any moment.
using SlotPtr = std::shared_ptr<Slot>;

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_SLOT_H_
