// The gRPC server of one port, with the completion queue on which its calls arrive as bytes.
#ifndef PGKEEL_SERVER_FRONT_GRPC_LISTENER_H_
#define PGKEEL_SERVER_FRONT_GRPC_LISTENER_H_

#include <grpcpp/server_builder.h>

#include <atomic>
#include <list>
#include <memory>
#include <mutex>
#include <vector>

#include "server/front/grpc/transport.h"
#include "server/front/grpc/wire.h"

namespace pgkeel {

class Listener {
 public:
  struct Limits {
    MemoryBudget& memory;
    std::size_t max_request_bytes;
    Duration patience;  // as in Wire::Port
  };

  // A method without a route is answered as unimplemented. `sockets` must outlive the listener.
  Listener(grpc::ServerBuilder& builder,
           const std::shared_ptr<grpc::ServerCredentials>& credentials, Loop& loop,
           CallerSockets& sockets, const Limits& limits, const std::vector<Route>& routes);
  ~Listener();

  // Hands a new connection to gRPC, on any thread. Not after SayGoodbye or Stop.
  void Take(int socket);

  // Calls, other than of grpc.health.v1, whose answer has not yet been handed to the network.
  std::size_t unanswered() const { return unanswered_; }

  // Handles one event. One thread must keep calling this until it says kStopped.
  enum class Served : std::uint8_t { kOne, kNothing, kStopped };
  Served Serve(gpr_timespec wait_until);

  // Sends GOAWAY. Calls that have arrived carry on.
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
  std::list<Wire::Method> methods_;
  std::unique_ptr<grpc::ServerCompletionQueue> queue_;
  // For what happens to a unary call after it has arrived. No thread waits on it, so an answer
  // leaves without waking one: Serve looks at it in passing.
  grpc::CompletionQueue quiet_;
  CallbackQueue callbacks_{*queue_};
  Wire::Port port_;
  TimePoint next_patience_check_;
  std::unique_ptr<grpc::experimental::ExternalConnectionAcceptor> entrance_;
  std::unique_ptr<grpc::Server> server_;

  std::mutex mutex_;  // nothing may be started on the queue once it is shut down
  bool stopped_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_LISTENER_H_
