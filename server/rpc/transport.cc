#include "server/rpc/transport.h"

#include <grpc/support/log.h>
#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/health_check_service_interface.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <limits>
#include <list>
#include <mutex>
#include <thread>
#include <utility>

#include "pgkeel/v1/admin_service.grpc.pb.h"
#include "pgkeel/v1/database_service.grpc.pb.h"
#include "server/rpc/grpc_wire.h"

namespace pgkeel {
namespace {

// Calls of one method that can arrive between two turns of the queue without being parked.
constexpr int kAcceptsPerMethod = 16;

// A generated service whose methods all arrive on the completion queue, as bytes.
template <typename Generated>
class RawService final : public Generated::Service {
 public:
  bool Owns(const google::protobuf::MethodDescriptor& method) const {
    return method.service()->full_name() == Generated::service_full_name();
  }

  auto Requester(const google::protobuf::MethodDescriptor& method,
                 grpc::ServerCompletionQueue* queue) {
    this->MarkMethodRaw(method.index());
    return [this, &method, queue](grpc::ServerContext* context, grpc::ByteBuffer* request,
                                  GrpcWire::Stream* stream, void* tag) {
      if (method.client_streaming()) {
        this->RequestAsyncBidiStreaming(method.index(), context, stream, queue, queue, tag);
      } else {
        this->RequestAsyncServerStreaming(method.index(), context, request, stream, queue, queue,
                                          tag);
      }
    };
  }
};

// gRPC aborts after this line, so it cannot wait in the log's queue.
void PrintLastWords(gpr_log_func_args* line) {
  if (!std::string_view(line->message).starts_with("assertion failed")) return;
  dprintf(STDERR_FILENO, "%s:%d: %s\n", line->file, line->line, line->message);
}

void Configure(const Config& config, grpc::ServerBuilder& builder) {
  // Far above our own limit, so that nearly every oversized request gets a Failure.
  builder.SetMaxReceiveMessageSize(static_cast<int>(std::min<std::size_t>(
      config.limits.max_request_bytes * 8 + (64 << 20), std::numeric_limits<int>::max())));
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  // Finds a caller whose machine vanished without closing its socket.
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIME_MS, 20'000);
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, 20'000);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  if (config.access.max_connection_age > 0s) {
    // The grace outlasts any call, so an open transaction is never cut.
    const Duration grace = std::max(config.time.max_stream_timeout, config.time.max_timeout) + 10s;
    builder.AddChannelArgument(GRPC_ARG_MAX_CONNECTION_AGE_MS,
                               static_cast<int>(config.access.max_connection_age / 1ms));
    builder.AddChannelArgument(GRPC_ARG_MAX_CONNECTION_AGE_GRACE_MS, static_cast<int>(grace / 1ms));
  }
  // Callers may send keepalive pings too.
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MIN_RECV_PING_INTERVAL_WITHOUT_DATA_MS, 1'000);
}

class GrpcTransport final : public Transport {
 public:
  GrpcTransport(const Config& config, Loop& loop, const Access& access, std::vector<Route> routes)
      : credentials_(ListenerCredentials(access)) {
    grpc::ServerBuilder builder;
    Configure(config, builder);
    builder.AddListeningPort(config.listen.ToString(), credentials_, &port_);
    if (access.authenticates()) {
      GuardReflection(
          [&access](const Credentials& shown) {
            Fallible<Caller> caller = access.Authenticate(shown);
            return caller.ok() ? std::nullopt : std::optional(caller.failure());
          },
          builder);
    }
    queue_ = builder.AddCompletionQueue();
    for (Route& route : routes) {
      const auto& method = *route.method;
      GrpcWire::Method& added = methods_.emplace_back(
          GrpcWire::Method{.loop = loop,
                           .max_request_bytes = config.limits.max_request_bytes,
                           .client_streaming = method.client_streaming(),
                           .unanswered = unanswered_,
                           .handle = std::move(route.handle)});
      if (admin_.Owns(method)) {
        added.request = admin_.Requester(method, queue_.get());
      } else {
        added.request = database_.Requester(method, queue_.get());
      }
    }
    server_ = builder.RegisterService(&database_).RegisterService(&admin_).BuildAndStart();
    if (server_ != nullptr) {
      if (!config.health_listen.host.empty()) ListenForProbes(config.health_listen);
      SetServing("liveness", true);
      SetServing("", false);
      SetServing(v1::DatabaseService::service_full_name(), false);
      for (const GrpcWire::Method& method : methods_) {
        for (int i = 0; i < kAcceptsPerMethod; ++i) GrpcWire::Accept(method);
      }
    }
    thread_ = std::jthread([this] { Serve(); });
  }

  ~GrpcTransport() override { Stop(0s); }

  bool listening() const { return server_ != nullptr; }
  int port() const override { return port_; }
  int health_port() const override { return health_port_; }
  std::size_t unanswered() const override { return unanswered_; }

  void SetServing(const std::string& service, bool serving) override {
    server_->GetHealthCheckService()->SetServingStatus(service, serving);
    if (probes_ != nullptr) probes_->GetHealthCheckService()->SetServingStatus(service, serving);
  }

  void Stop(Duration grace) override {
    if (!thread_.joinable()) return;
    if (probes_ != nullptr) probes_->Shutdown(std::chrono::system_clock::now());
    if (server_ != nullptr) server_->Shutdown(std::chrono::system_clock::now() + grace);
    {
      const std::lock_guard lock(mutex_);
      stopped_ = true;
      queue_->Shutdown();
    }
    thread_.join();
  }

 private:
  // Kubernetes' gRPC probes cannot speak TLS.
  void ListenForProbes(const ListenAddress& address) {
    grpc::ServerBuilder builder;
    builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
    builder.AddListeningPort(address.ToString(), grpc::InsecureServerCredentials(), &health_port_);
    GuardReflection(
        [](const Credentials& /*shown*/) {
          return Permanent(v1::FAILURE_CODE_PERMISSION_DENIED,
                           "This port serves grpc.health.v1 alone.",
                           "Use the service's main port.");
        },
        builder);
    probes_ = builder.BuildAndStart();
  }

  void Serve() {
    void* tag = nullptr;
    bool ok = false;
    while (queue_->Next(&tag, &ok)) {
      const std::lock_guard lock(mutex_);
      GrpcWire::Complete(tag, ok, stopped_);
    }
  }

  std::shared_ptr<grpc::ServerCredentials> credentials_;
  RawService<v1::DatabaseService> database_;
  RawService<v1::AdminService> admin_;
  std::atomic<std::size_t> unanswered_ = 0;
  std::list<GrpcWire::Method> methods_;
  std::unique_ptr<grpc::ServerCompletionQueue> queue_;
  std::unique_ptr<grpc::Server> server_;
  std::unique_ptr<grpc::Server> probes_;
  int port_ = 0;
  int health_port_ = 0;
  std::mutex mutex_;  // nothing may be started on the queue once it is shut down
  bool stopped_ = false;
  std::jthread thread_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Transport>> Transport::Listen(const Config& config, Loop& loop,
                                                             const Access& access,
                                                             std::vector<Route> routes) {
  // Their plain-text lines would break the structured log, and only repeat what callers are told.
  google::protobuf::SetLogHandler(nullptr);
  // NOLINTNEXTLINE(concurrency-mt-unsafe): the environment is not changed after start-up
  if (std::getenv("GRPC_VERBOSITY") == nullptr) gpr_set_log_function(PrintLastWords);
  grpc::EnableDefaultHealthCheckService(true);
  grpc::reflection::InitProtoReflectionServerBuilderPlugin();

  auto transport = std::make_unique<GrpcTransport>(config, loop, access, std::move(routes));
  const bool main_failed = !transport->listening();
  if (!main_failed && (config.health_listen.host.empty() || transport->health_port() != 0))
    return transport;
  return absl::UnavailableError(
      "Cannot listen on " + (main_failed ? config.listen : config.health_listen).ToString() +
      ": the port is in use or the address is not this machine's. Change " +
      (main_failed ? "PGKEEL_LISTEN." : "PGKEEL_HEALTH_LISTEN."));
}

}  // namespace pgkeel
