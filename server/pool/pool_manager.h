// The pool with everything that tends it: starts it, resets it and closes it.
#ifndef PGKEEL_SERVER_POOL_POOL_MANAGER_H_
#define PGKEEL_SERVER_POOL_POOL_MANAGER_H_

#include <functional>
#include <optional>
#include <set>
#include <string>

#include "pgkeel/v1/admin_service.pb.h"
#include "server/pool/connection_opener.h"
#include "server/pool/health/health_tracker.h"
#include "server/pool/health/pinger.h"
#include "server/pool/health/primary_finder.h"
#include "server/pool/housekeeper.h"
#include "server/pool/pauser.h"
#include "server/pool/pool.h"
#include "server/runtime/workers.h"

namespace pgkeel {

class PoolManager {
 public:
  PoolManager(Loop& loop, ConnectionSource& connector, const Config& config, SharedStats& stats,
              Log& log);

  Pool& pool() { return pool_; }
  LeaseQueue& queue() { return queue_; }
  Pauser& pauser() { return pauser_; }
  HealthTracker& health() { return health_; }
  // After each attempt of the main login, once the pool has its connection or its shortage.
  void OnConnectEnded(std::function<void()> callback) { on_connect_ended_ = std::move(callback); }

  // Opens the first connections. The cause, if the service must not run without them. Ends early
  // after BeginShutdown.
  Task<std::optional<std::string>> Start();

  // Answers by `deadline` with what has happened by then.
  Task<v1::ResetPoolResponse> Reset(TimePoint deadline);

  Task<v1::ResumeResponse> Resume(const Call& call, TimePoint deadline);  // likewise
  // Takes up settings that have changed.
  void Reconfigure();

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
  SharedStats& stats_;
  Log& log_;
  HealthTracker health_;
  Pool pool_;
  LoginOpener logins_;
  LeaseQueue queue_;
  ConnectionOpener opener_;
  PrimaryFinder primary_finder_;
  Housekeeper housekeeper_;
  Pinger pinger_;
  Pauser pauser_;
  std::set<Wakeup*> awaiting_progress_;
  std::function<void()> on_connect_ended_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_POOL_MANAGER_H_
