// What each RPC does.
#ifndef PGKEEL_SERVER_FRONT_GRPC_ROUTES_H_
#define PGKEEL_SERVER_FRONT_GRPC_ROUTES_H_

#include <vector>

#include "server/front/grpc/dispatcher.h"
#include "server/notifications/hub.h"
#include "server/writes/keyed_writes.h"

namespace pgkeel {

class LiveSettings {
 public:
  virtual ~LiveSettings() = default;
  virtual Task<Fallible<v1::ReloadResponse>> Reload(Call& call, TimePoint deadline) = 0;
  virtual v1::GetConfigResponse Show() const = 0;
};

// All of these must outlive the routes.
struct RouteParts {
  Engine& engine;
  KeyedWrites& writes;
  PoolManager& pools;
  NotificationHub& notifications;
  LiveSettings& settings;
};

// One for each method of pgkeel's services, and of reflection.
std::vector<Route> Routes(Dispatcher& dispatcher, RouteParts parts);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_ROUTES_H_
