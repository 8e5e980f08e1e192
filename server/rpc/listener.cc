#include "server/rpc/listener.h"

#include <grpcpp/server.h>

#include <chrono>

#include "grpc_health.grpc.pb.h"
#include "pgkeel/v1/admin_service.grpc.pb.h"
#include "pgkeel/v1/database_service.grpc.pb.h"

namespace pgkeel {
namespace {

// Calls of one method that can arrive between two turns of the queue without being parked.
constexpr int kAcceptsPerMethod = 16;
// While calls are open, so the longest that a unary call's cancellation goes unnoticed.
constexpr int kQuietIntervalMs = 10;

// A generated service whose methods all arrive on the completion queue, as bytes.
template <typename Generated>
class RawService final : public Generated::Service {
 public:
  bool Owns(const google::protobuf::MethodDescriptor& method) const {
    return method.service()->full_name() == Generated::service_full_name();
  }

  auto Requester(const google::protobuf::MethodDescriptor& method,
                 grpc::ServerCompletionQueue* queue, grpc::CompletionQueue* quiet) {
    this->MarkMethodRaw(method.index());
    return [this, &method, queue, quiet](grpc::ServerContext* context, grpc::ByteBuffer* request,
                                         GrpcWire::Stream* stream, void* tag) {
      if (method.client_streaming()) {
        this->RequestAsyncBidiStreaming(method.index(), context, stream, queue, queue, tag);
      } else {
        this->RequestAsyncServerStreaming(method.index(), context, request, stream,
                                          method.server_streaming() ? queue : quiet, queue, tag);
      }
    };
  }
};

}  // namespace

struct Listener::Services {
  RawService<v1::DatabaseService> database;
  RawService<v1::AdminService> admin;
  RawService<grpc::health::v1::Health> health;
};

Listener::Listener(grpc::ServerBuilder& builder, Loop& loop, std::size_t max_request_bytes,
                   const std::vector<Route>& routes)
    : services_(std::make_unique<Services>()), queue_(builder.AddCompletionQueue()) {
  const auto add = [&](auto& service, std::atomic<std::size_t>& unanswered) {
    const std::size_t before = methods_.size();
    for (const Route& route : routes) {
      if (!service.Owns(*route.method)) continue;
      methods_.push_back({.loop = loop,
                          .max_request_bytes = max_request_bytes,
                          .client_streaming = route.method->client_streaming(),
                          .unanswered = unanswered,
                          .request = service.Requester(*route.method, queue_.get(), &quiet_),
                          .handle = route.handle});
    }
    if (methods_.size() > before) builder.RegisterService(&service);
  };
  add(services_->database, unanswered_);
  add(services_->admin, unanswered_);
  add(services_->health, unanswered_probes_);

  server_ = builder.BuildAndStart();
  if (server_ == nullptr) return;
  for (const GrpcWire::Method& method : methods_) {
    for (int i = 0; i < kAcceptsPerMethod; ++i) GrpcWire::Accept(method);
  }
}

Listener::~Listener() = default;

Listener::Served Listener::Serve(gpr_timespec wait_until) {
  if (unanswered_ + unanswered_probes_ > 0) {
    wait_until = gpr_time_min(wait_until,
                              gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC),
                                           gpr_time_from_millis(kQuietIntervalMs, GPR_TIMESPAN)));
  }
  const Served served = ServeFrom(*queue_, wait_until);
  const bool stopped = served == Served::kStopped;
  const gpr_timespec limit = (stopped ? gpr_inf_future : gpr_inf_past)(GPR_CLOCK_MONOTONIC);
  while (ServeFrom(quiet_, limit) == Served::kOne) {
  }
  return served;
}

Listener::Served Listener::ServeFrom(grpc::CompletionQueue& queue, gpr_timespec wait_until) {
  void* tag = nullptr;
  bool ok = false;
  const auto next = queue.AsyncNext(&tag, &ok, wait_until);
  if (next == grpc::CompletionQueue::SHUTDOWN) return Served::kStopped;
  if (next == grpc::CompletionQueue::TIMEOUT) return Served::kNothing;
  const std::lock_guard lock(mutex_);
  GrpcWire::Complete(tag, ok, stopped_);
  return Served::kOne;
}

void Listener::Stop(Duration grace) {
  if (server_ != nullptr) server_->Shutdown(std::chrono::system_clock::now() + grace);
  const std::lock_guard lock(mutex_);
  stopped_ = true;
  queue_->Shutdown();
  quiet_.Shutdown();
}

}  // namespace pgkeel
