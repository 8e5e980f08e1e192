// The pool with everything that tends it: starts it, resets it and closes it.
#ifndef PGKEEL_SERVER_POOL_MANAGER_H_
#define PGKEEL_SERVER_POOL_MANAGER_H_

#include <optional>
#include <set>
#include <string>

#include "pgkeel/v1/admin_service.pb.h"
#include "server/pool/keeper.h"
#include "server/pool/monitor.h"
#include "server/pool/pool.h"
#include "server/pool/primary_finder.h"
#include "server/pool/supplier.h"
#include "server/pool/vitals.h"
#include "server/runtime/workers.h"

namespace pgkeel {

class PoolManager {
 public:
  PoolManager(Loop& loop, Workers& workers, const Config& config, Board& board, Log& log);

  Pool& pool() { return pool_; }
  Vitals& vitals() { return vitals_; }

  // Opens the first connections. The cause, if the service must not run without them. Ends early
  // after BeginShutdown.
  Task<std::optional<std::string>> Start();

  // Answers by `deadline` with what has happened by then.
  Task<v1::ResetPoolResponse> Reset(TimePoint deadline);

  void BeginShutdown(std::string_view cause);
  // Logs each lease that shutdown is about to take away.
  void LogForcedCloses();
  // Once no lease is left: gives statements until `deadline` to stop, and closes everything.
  Task<> Close(TimePoint deadline);

 private:
  bool shutting_down() const;
  Task<> AwaitProgress(TimePoint deadline);
  void NotifyProgress();

  Loop& loop_;
  const Config& config_;
  Board& board_;
  Log& log_;
  Vitals vitals_;
  Connector connector_;
  Pool pool_;
  Supplier supplier_;
  PrimaryFinder primary_finder_;
  Keeper keeper_;
  Monitor monitor_;
  std::set<Wakeup*> awaiting_progress_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_MANAGER_H_
