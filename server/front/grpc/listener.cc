#include "server/front/grpc/listener.h"

#include <fmt/core.h>
#include <grpcpp/impl/service_type.h>
#include <grpcpp/server.h>

#include <chrono>
#include <string>
#include <thread>

#include "server/runtime/require.h"

namespace pgkeel {
namespace {

// Calls of one method that can arrive between two turns of the queue without being parked.
constexpr int kAcceptsPerMethod = 16;
// While calls are open, so the longest that a unary call's cancellation goes unnoticed.
constexpr int kQuietIntervalMs = 10;
// A request that has arrived is read at once, unless another thread is busy with its connection.
// That takes microseconds, and nothing announces its end, so for this long it is looked for.
constexpr Duration kDueReadWait = 1ms;
constexpr Duration kPatienceInterval = 250ms;
constexpr std::size_t kMaxAnonymousRequestBytes = 4096;

// Null for those whose messages are mostly bytes, which take no time to decode. Multiplex also
// reads its own as another type.
const google::protobuf::Message* PrototypeOf(const google::protobuf::MethodDescriptor& method) {
  if (method.name() == "Multiplex" || method.name() == "CopyIn") return nullptr;
  return google::protobuf::MessageFactory::generated_factory()->GetPrototype(method.input_type());
}

// An event that nobody needs to see.
class Unheeded final : public grpc::internal::CompletionQueueTag {
 public:
  bool FinalizeResult(void** /*tag*/, bool* /*ok*/) override { return false; }
};

}  // namespace

// Its methods all arrive on the completion queue, as bytes. To gRPC each is a stream both ways, or
// it would read a unary call's request before it showed the call.
class Listener::RawService final : public grpc::Service {
 public:
  auto Add(const google::protobuf::MethodDescriptor& method, grpc::ServerCompletionQueue* queue,
           grpc::CompletionQueue* quiet) {
    const int index = static_cast<int>(paths_.size());
    paths_.push_back(fmt::format("/{}/{}", method.service()->full_name(), method.name()));
    AddMethod(new grpc::internal::RpcServiceMethod(  // gRPC owns it
        paths_.back().c_str(), grpc::internal::RpcMethod::BIDI_STREAMING, nullptr));
    MarkMethodRaw(index);
    const bool unary = !method.client_streaming() && !method.server_streaming();
    return [this, index, queue, events = unary ? quiet : queue](grpc::ServerContext* context,
                                                                Wire::Stream* stream, void* tag) {
      RequestAsyncBidiStreaming(index, context, stream, events, queue, tag);
    };
  }

 private:
  std::list<std::string> paths_;
};

Listener::Listener(grpc::ServerBuilder& builder,
                   const std::shared_ptr<grpc::ServerCredentials>& credentials, Loop& loop,
                   CallerSockets& sockets, const Limits& limits, const std::vector<Route>& routes)
    : service_(std::make_unique<RawService>()),
      queue_(builder.AddCompletionQueue()),
      port_{.loop = loop,
            .memory = limits.memory,
            .callbacks = callbacks_,
            .patience = limits.patience},
      entrance_(builder.experimental().AddExternalConnectionAcceptor(
          grpc::ServerBuilder::experimental_type::ExternalConnectionType::FROM_FD, credentials)) {
  port_.sockets = &sockets;
  for (const Route& route : routes) {
    const bool anonymous = route.method->service()->full_name() == "grpc.health.v1.Health";
    methods_.push_back(
        {.port = port_,
         .prototype = PrototypeOf(*route.method),
         .max_request_bytes = anonymous ? kMaxAnonymousRequestBytes : limits.max_request_bytes,
         .anonymous = anonymous,
         .vital = route.vital,
         .client_streaming = route.method->client_streaming(),
         .server_streaming = route.method->server_streaming(),
         .unanswered = anonymous ? unanswered_probes_ : unanswered_,
         .request = service_->Add(*route.method, queue_.get(), &quiet_),
         .handle = route.handle});
  }
  builder.RegisterService(service_.get());

  server_ = builder.BuildAndStart();
  Require(server_ != nullptr, "gRPC starts");
  for (const Wire::Method& method : methods_) {
    for (int i = 0; i < kAcceptsPerMethod; ++i) Wire::Accept(method);
  }
}

Listener::~Listener() = default;

void Listener::Take(int socket) {
  grpc::experimental::ExternalConnectionAcceptor::NewConnectionParameters connection;
  connection.fd = socket;
  entrance_->HandleNewConnection(&connection);
}

Listener::Served Listener::Serve(gpr_timespec wait_until) {
  if (port_.reads_due > 0 && Clock::now() < port_.last_due + kDueReadWait) {
    std::this_thread::yield();
    wait_until = gpr_inf_past(GPR_CLOCK_MONOTONIC);
  } else if (!port_.open.empty()) {
    const int interval = port_.reads_due > 0 ? 1 : kQuietIntervalMs;
    wait_until = gpr_time_min(
        wait_until,
        gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC), gpr_time_from_millis(interval, GPR_TIMESPAN)));
  }
  const Served served = ServeFrom(*queue_, wait_until);
  const bool stopped = served == Served::kStopped;
  const gpr_timespec limit = (stopped ? gpr_inf_future : gpr_inf_past)(GPR_CLOCK_MONOTONIC);
  while (ServeFrom(quiet_, limit) == Served::kOne) {
  }
  if (stopped) port_.open.clear();
  if (!port_.open.empty()) CheckPatience();
  return served;
}

void Listener::CheckPatience() {
  const TimePoint now = Clock::now();
  if (now < next_patience_check_) return;
  next_patience_check_ = now + kPatienceInterval;
  const std::lock_guard lock(mutex_);
  if (stopped_) return;
  for (const std::shared_ptr<Wire>& wire : port_.open) wire->CheckPatience(now);
}

Listener::Served Listener::ServeFrom(grpc::CompletionQueue& queue, gpr_timespec wait_until) {
  void* tag = nullptr;
  bool ok = false;
  const auto next = queue.AsyncNext(&tag, &ok, wait_until);
  if (next == grpc::CompletionQueue::SHUTDOWN) return Served::kStopped;
  if (next == grpc::CompletionQueue::TIMEOUT) return Served::kNothing;
  const std::lock_guard lock(mutex_);
  if (tag != &callbacks_) {
    Wire::Complete(tag, ok, stopped_);
  } else if (!stopped_) {
    for (const auto& callback : callbacks_.TakeAll()) callback();
  }
  return Served::kOne;
}

// Unlike Server::Shutdown, which may still follow, this neither blocks nor takes turns at polling.
void Listener::SayGoodbye() {
  static Unheeded ended;
  grpc_server_shutdown_and_notify(server_->c_server(), queue_->cq(), &ended);
}

void Listener::Stop(Duration grace) {
  server_->Shutdown(std::chrono::system_clock::now() + grace);
  const std::lock_guard lock(mutex_);
  stopped_ = true;
  callbacks_.Stop();
  queue_->Shutdown();
  quiet_.Shutdown();
}

}  // namespace pgkeel
