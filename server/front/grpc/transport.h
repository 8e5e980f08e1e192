// The ports that gRPC listens on, reflection, and the one thread on which calls arrive.
#ifndef PGKEEL_SERVER_FRONT_GRPC_TRANSPORT_H_
#define PGKEEL_SERVER_FRONT_GRPC_TRANSPORT_H_

#include <cstddef>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "google/protobuf/descriptor.h"
#include "server/access/access.h"
#include "server/config/config.h"
#include "server/context/call.h"
#include "server/runtime/loop.h"
#include "server/runtime/memory_budget.h"

namespace pgkeel {

class Wire;

struct Route {
  const google::protobuf::MethodDescriptor* method;
  // Runs on the transport's one thread, so it must be quick.
  std::function<void(const std::shared_ptr<Wire>&)> handle;
  // It is answered at once and briefly, so a full memory budget does not refuse it.
  bool vital = false;
};

class Transport {
 public:
  // All of these must outlive the transport, and `log` the process.
  struct Parts {
    Loop& loop;
    const Access& access;
    MemoryBudget& memory;
    SharedStats& stats;
    Log& log;
  };

  // `routes` has every method of pgkeel's services and of reflection, and `probe_routes` those of
  // grpc.health.v1. There can be one transport in a process.
  static absl::StatusOr<std::unique_ptr<Transport>> Listen(const Config& config, Parts parts,
                                                           std::vector<Route> routes,
                                                           const std::vector<Route>& probe_routes);
  virtual ~Transport() = default;

  virtual int port() const = 0;
  virtual int health_port() const = 0;  // 0 without that listener

  // Calls whose answer has not yet been handed to the network. Safe on any thread.
  virtual std::size_t unanswered() const = 0;

  // False while the system refuses to accept connections. Ask regularly: it also tidies up.
  virtual bool CheckAccepting() = 0;

  // Lets no more calls in on the main port, closes it, and sends GOAWAY. Calls that were let in are
  // counted as unanswered by the time this ends, and carry on.
  virtual Task<> Drain() = 0;

  // Closes the clients' connections, by force after `grace`. Blocks.
  virtual void Stop(Duration grace) = 0;
};

// One for each version of the protocol. Reflect serves them all.
std::vector<const google::protobuf::MethodDescriptor*> ReflectionMethods();

// Answers until the caller has finished. Tools keep the stream open, so a drain ends it too.
Task<std::optional<Failure>> Reflect(Call& call, Wire& wire);

// `log` must last as long as the process. With GRPC_VERBOSITY set, gRPC's output is left alone.
void CaptureGrpcLog(Log& log);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_TRANSPORT_H_
