// Pings the database on an idle connection, more often the worse things look. It never queues:
// when every connection is busy, the calls themselves are the evidence.
#ifndef PGKEEL_SERVER_POOL_MONITOR_H_
#define PGKEEL_SERVER_POOL_MONITOR_H_

#include "server/pool/pool.h"

namespace pgkeel {

class Monitor {
 public:
  Monitor(const HealthConfig& config, Pool& pool, Vitals& vitals, Board& board)
      : config_(config), pool_(pool), vitals_(vitals), board_(board) {}

  Task<> Run();
  void Stop();

 private:
  Task<> Ping();

  const HealthConfig& config_;
  Pool& pool_;
  Vitals& vitals_;
  Board& board_;
  bool stopped_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_MONITOR_H_
