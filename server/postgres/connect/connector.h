// Opens connections on helper threads, which keeps name lookups and TLS off the loop.
#ifndef PGKEEL_SERVER_POSTGRES_CONNECT_CONNECTOR_H_
#define PGKEEL_SERVER_POSTGRES_CONNECT_CONNECTOR_H_

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <string>

#include "server/config/config.h"
#include "server/postgres/connect/connection_string.h"
#include "server/postgres/connection.h"
#include "server/postgres/libpq/login_refusal.h"
#include "server/runtime/loop.h"
#include "server/runtime/workers.h"

namespace pgkeel {

class Connector final : public ConnectionSource {
 public:
  Connector(Loop& loop, Workers& workers, const Config& config);

  // A connection of the main login, for use outside the pool.
  Task<Opened<Connection>> Open();
  // Its thread may linger.
  Task<Opened<PooledConnection>> OpenForPool(SlotKey key, Goal goal,
                                             std::function<void()> queued) override;
  bool prefers_writable() const override { return connection_string_.prefers_writable(); }
  void Stop() override;
  const std::string& database() const { return connection_string_.database(); }

 private:
  class Attempt;

  // Null when the process is out of descriptors.
  std::unique_ptr<PooledConnection> TakeConnection(Attempt& attempt);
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

#endif  // PGKEEL_SERVER_POSTGRES_CONNECT_CONNECTOR_H_
