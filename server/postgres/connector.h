// Opens connections on helper threads, which keeps name lookups and TLS off the loop.
#ifndef PGKEEL_SERVER_POSTGRES_CONNECTOR_H_
#define PGKEEL_SERVER_POSTGRES_CONNECTOR_H_

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <string>

#include "server/config/config.h"
#include "server/postgres/connection.h"
#include "server/postgres/connection_string.h"
#include "server/postgres/login_refusal.h"
#include "server/runtime/loop.h"
#include "server/runtime/workers.h"

namespace pgkeel {

struct ConnectError {
  std::string cause;
  bool login_refused = false;  // trying again soon would only fill the server's log
};

struct Connected {
  std::unique_ptr<Connection> connection;  // null on failure
  ConnectError error;
};

class Connector {
 public:
  enum class Goal : std::uint8_t {
    kBestHost,
    kWritableHost,
    kLogin,  // which gives no connection, only an error or none
  };

  Connector(Loop& loop, Workers& workers, const Config& config);

  // Always ends in bounded time, though its thread may linger.
  // `queued` runs now and then while a pooler has taken the login but has no connection free.
  Task<Connected> Open(Goal goal, std::function<void()> queued);
  // Only then is the best host not simply the first that answers.
  bool prefers_writable() const { return connection_string_.prefers_writable(); }

  // Ends every Open, now and from here on.
  void Stop();

 private:
  class Attempt;

  // The cause, if the attempt is not worth waiting for any longer.
  Task<std::optional<ConnectError>> Await(Attempt& attempt, const std::function<void()>& queued);

  Loop& loop_;
  Workers& workers_;
  const Config& config_;
  ConnectionString connection_string_;
  std::shared_ptr<LoginRefusals> refusals_ = std::make_shared<LoginRefusals>();
  bool behind_pooler_;  // as configured, or as last found
  std::uint64_t last_id_ = 0;
  std::set<Wakeup*> waiting_;
  bool stopped_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_CONNECTOR_H_
