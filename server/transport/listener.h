// One gRPC server on one port, with the completion queue on which its calls arrive as bytes.
#ifndef PGKEEL_SERVER_TRANSPORT_LISTENER_H_
#define PGKEEL_SERVER_TRANSPORT_LISTENER_H_

#include <grpcpp/server_builder.h>

#include <atomic>
#include <list>
#include <memory>
#include <mutex>
#include <vector>

#include "server/transport/grpc_wire.h"
#include "server/transport/transport.h"

namespace pgkeel {

class Listener {
 public:
  struct Limits {
    MemoryBudget& memory;
    std::size_t max_request_bytes;
    Duration patience;  // as in GrpcWire::Port
  };

  // `builder` has its port. A method without a route is answered as unimplemented.
  Listener(grpc::ServerBuilder& builder, Loop& loop, const Limits& limits,
           const std::vector<Route>& routes);
  ~Listener();

  bool listening() const { return server_ != nullptr; }
  // Calls, other than of grpc.health.v1, whose answer has not yet been handed to the network.
  std::size_t unanswered() const { return unanswered_; }

  // Before Serve. `sockets` must outlive the listener.
  void MeterWith(CallerSockets& sockets) { port_.sockets = &sockets; }

  // Handles one event. One thread must keep calling this until it says kStopped.
  enum class Served : std::uint8_t { kOne, kNothing, kStopped };
  Served Serve(gpr_timespec wait_until);

  // Closes the port and sends GOAWAY. Calls that have arrived carry on.
  void SayGoodbye();

  // Closes the clients' connections, by force after `grace`. Blocks.
  void Stop(Duration grace);

 private:
  class RawService;

  Served ServeFrom(grpc::CompletionQueue& queue, gpr_timespec wait_until);
  void CheckPatience();

  std::unique_ptr<RawService> service_;
  std::atomic<std::size_t> unanswered_ = 0;
  std::atomic<std::size_t> unanswered_probes_ = 0;
  std::list<GrpcWire::Method> methods_;
  std::unique_ptr<grpc::ServerCompletionQueue> queue_;
  // For what happens to a unary call after it has arrived. No thread waits on it, so an answer
  // leaves without waking one: Serve looks at it in passing.
  grpc::CompletionQueue quiet_;
  CallbackQueue callbacks_{*queue_};
  GrpcWire::Port port_;
  TimePoint next_patience_check_;
  std::unique_ptr<grpc::Server> server_;

  std::mutex mutex_;  // nothing may be started on the queue once it is shut down
  bool stopped_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TRANSPORT_LISTENER_H_
