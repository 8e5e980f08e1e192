// The ports that gRPC listens on, reflection, and the one thread on which calls arrive.
#ifndef PGKEEL_SERVER_RPC_TRANSPORT_H_
#define PGKEEL_SERVER_RPC_TRANSPORT_H_

#include <cstddef>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "google/protobuf/descriptor.h"
#include "server/config/config.h"
#include "server/rpc/wire.h"
#include "server/runtime/loop.h"

namespace pgkeel {

struct Route {
  const google::protobuf::MethodDescriptor* method;
  // Runs on the transport's one thread, so it must be quick.
  std::function<void(const std::shared_ptr<Wire>&)> handle;
};

class Transport {
 public:
  // `routes` has every method of pgkeel's services, and `probe_routes` those of grpc.health.v1.
  static absl::StatusOr<std::unique_ptr<Transport>> Listen(const Config& config, Loop& loop,
                                                           const Access& access,
                                                           std::vector<Route> routes,
                                                           const std::vector<Route>& probe_routes);
  virtual ~Transport() = default;

  virtual int port() const = 0;
  virtual int health_port() const = 0;  // 0 without that listener

  // Calls whose answer has not yet been handed to the network. Safe on any thread.
  virtual std::size_t unanswered() const = 0;

  // Closes the clients' connections, by force after `grace`. Blocks.
  virtual void Stop(Duration grace) = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RPC_TRANSPORT_H_
