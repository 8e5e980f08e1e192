// Pings the database on an idle connection, more often the worse things look. It never queues:
// when every connection is busy, the calls themselves are the evidence.
#ifndef PGKEEL_SERVER_POOL_HEALTH_PINGER_H_
#define PGKEEL_SERVER_POOL_HEALTH_PINGER_H_

#include "server/pool/pool.h"

namespace pgkeel {

class Pinger {
 public:
  Pinger(const HealthConfig& config, Pool& pool, HealthTracker& health, SharedStats& stats)
      : config_(config), pool_(pool), health_(health), stats_(stats) {}

  Task<> Run();
  void Stop();

 private:
  Task<> Ping();

  const HealthConfig& config_;
  Pool& pool_;
  HealthTracker& health_;
  SharedStats& stats_;
  bool stopped_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_HEALTH_PINGER_H_
