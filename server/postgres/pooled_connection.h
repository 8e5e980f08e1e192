// All that the pool knows of a connection, and of where connections come from. So it can hold those
// of any protocol's driver, or a test's.
#ifndef PGKEEL_SERVER_POSTGRES_POOLED_CONNECTION_H_
#define PGKEEL_SERVER_POSTGRES_POOLED_CONNECTION_H_

#include <compare>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "server/postgres/connect/session_facts.h"
#include "server/runtime/loop.h"

namespace pgkeel {

// What a pooled connection can serve. Only a lease of the same key gets it.
struct SlotKey {
  // The connections that the pool keeps open unasked, and by which it judges the database.
  bool is_main() const { return login.empty() && !relayed; }
  auto operator<=>(const SlotKey&) const = default;

  std::string login;     // empty for that of DATABASE_URL
  bool relayed = false;  // for the PostgreSQL port, and so a RelayConnection
};

// Why a connection can no longer be used.
struct Breakage {
  enum class Kind : std::uint8_t {
    kLost,       // evidence against the database or the network
    kEnded,      // by a server that is there: it said why, or was left waiting for us to read
    kTimedOut,   // PostgreSQL ended the session over one of its time limits
    kOversized,  // one message was too large to hold
    kAbandoned,  // pgkeel or libpq gave it up for a reason of its own
  };

  bool ByTheOtherSide() const {
    return kind == Kind::kLost || kind == Kind::kEnded || kind == Kind::kTimedOut;
  }

  Kind kind;
  std::string cause;
};

enum class Restored : std::uint8_t {
  kClean,
  kBroken,
  kSilent,    // neither the flight nor its cancel got any answer
  kStubborn,  // the server took the cancel, yet the statement ran on
  kDirty,     // no reset worked, or a cancel may still arrive
};

// Destruction closes it. It must outlive its tasks, and Abandon ends them early.
class PooledConnection {
 public:
  virtual ~PooledConnection() = default;

  virtual std::uint64_t id() const = 0;
  virtual const SessionFacts& facts() const = 0;
  // As of the last flight: a standby, or a server whose transactions default to read-only.
  virtual bool ServerIsReadOnly() const = 0;
  virtual const std::optional<Breakage>& breakage() const = 0;
  virtual bool clean() const = 0;   // fit to be lent
  virtual bool flying() const = 0;  // the server owes it an answer
  virtual bool in_transaction() const = 0;
  // Empty if it has been reset. Otherwise it is fit only for a lease that names this context, until
  // Restore has run.
  virtual const std::string& unreset_for() const = 0;
  // Whether the server has answered on it since the last call.
  virtual bool TakeAnswered() = 0;
  virtual std::size_t buffer_bytes() const = 0;  // which only closing it frees

  // Notified when it has something new to say, as that it is broken.
  virtual void set_listener(Wakeup* listener) = 0;
  // While it is idle: looks whether the server has hung up.
  virtual void Probe() = 0;
  // Runs `sql`. If that fails or takes longer than `limit`, returns why; it is then broken.
  virtual Task<std::optional<Breakage>> Ping(Loop& loop, const std::string& sql,
                                             Duration limit) = 0;
  // Cancels whatever a call left running, drops its late results, and resets the session. The
  // server gets `stall_timeout` to answer a cancel.
  virtual Task<Restored> Restore(Loop& loop, Duration stall_timeout) = 0;
  // Cuts the socket under whoever is using it.
  virtual void Abandon() = 0;
};

struct ConnectError {
  std::string cause;
  bool login_refused = false;  // trying again soon would only fill the server's log
};

template <typename AnyConnection>
struct Opened {
  std::unique_ptr<AnyConnection> connection;  // null on failure
  ConnectError error;
};

class ConnectionSource {
 public:
  enum class Goal : std::uint8_t {
    kBestHost,
    kWritableHost,
    kLogin,  // which gives no connection, only an error or none
  };

  virtual ~ConnectionSource() = default;

  // Always ends in bounded time. `queued` runs now and then while
  // a pooler has taken the login but has no connection free.
  virtual Task<Opened<PooledConnection>> OpenForPool(SlotKey key, Goal goal,
                                                     std::function<void()> queued) = 0;
  // Only then is the best host not simply the first that answers.
  virtual bool prefers_writable() const = 0;
  // Ends every attempt to open one, now and from here on.
  virtual void Stop() = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_POOLED_CONNECTION_H_
