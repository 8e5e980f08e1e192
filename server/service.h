// The whole service, from its start to the end of its shutdown.
#ifndef PGKEEL_SERVER_SERVICE_H_
#define PGKEEL_SERVER_SERVICE_H_

#include <cstdint>
#include <memory>

#include "server/config/config.h"
#include "server/front/grpc/routes.h"
#include "server/front/grpc/serving_status.h"
#include "server/front/grpc/transport.h"
#include "server/front/postgres/port.h"
#include "server/pool/pool_manager.h"
#include "server/postgres/connect/connector.h"
#include "server/reloader.h"
#include "server/runtime/workers.h"
#include "server/telemetry/metrics.h"

namespace pgkeel {

class Service {
 public:
  // A reload changes `loaded`.
  Service(LoadedConfig& loaded, Reloader::Reader read_again, Log& log);

  // Serves until SIGTERM or SIGINT. False, with the cause logged, if it could not start.
  bool Run();

 private:
  // A replica whose login has been refused, and never accepted, probably has wrong settings. It is
  // not ready, so that a rollout stops before it replaces those that work. Once accepted it stays
  // ready, since a later refusal strikes every replica at once, as an outage does.
  enum class Login : std::uint8_t { kUnknown, kRefused, kAccepted };

  absl::Status Open();
  Task<> WatchAccepting();
  void OnSignal();
  void OnConnectEnded();
  void PublishServing();
  Task<> Serve();
  Task<> ShutDown();
  Wakeup::Awaiter Nap();
  int running() const { return dispatcher_.running() + postgres_.running(); }

  const Config& config_;
  Log& log_;
  MemoryBudget memory_;
  Loop loop_;
  SharedStats stats_;
  Workers workers_;
  Connector connector_;
  PoolManager pools_;
  Tracer tracer_;
  Engine engine_;
  KeyedWrites writes_;
  NotificationHub notifications_;
  Access access_;
  Dispatcher dispatcher_;
  PostgresPort postgres_;
  Reloader reloader_;
  ServingStatus serving_;
  std::unique_ptr<Transport> transport_;
  std::unique_ptr<MetricsEndpoint> metrics_;
  Wakeup signalled_;
  Wakeup accept_check_due_;
  Login login_ = Login::kUnknown;
  int signals_ = 0;
  TimePoint exit_by_ = kNever;
  bool started_ = true;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SERVICE_H_
