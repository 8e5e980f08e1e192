// While the pool makes do with a standby among several hosts, looks for a writable one. Reads
// would otherwise stay on the standby, however far it lags, until some write was refused there.
#ifndef PGKEEL_SERVER_POOL_HEALTH_PRIMARY_FINDER_H_
#define PGKEEL_SERVER_POOL_HEALTH_PRIMARY_FINDER_H_

#include "server/pool/pool.h"
#include "server/postgres/pooled_connection.h"

namespace pgkeel {

class PrimaryFinder {
 public:
  PrimaryFinder(Loop& loop, ConnectionSource& connector, Pool& pool)
      : connector_(connector), pool_(pool), wakeup_(loop) {}

  Task<> Run();
  void Stop();

 private:
  ConnectionSource& connector_;
  Pool& pool_;
  Wakeup wakeup_;
  bool stopped_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_HEALTH_PRIMARY_FINDER_H_
