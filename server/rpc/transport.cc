#include "server/rpc/transport.h"

#include <grpc/support/log.h>
#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server_builder.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <limits>
#include <thread>
#include <utility>

#include "absl/synchronization/mutex.h"
#include "server/rpc/listener.h"

namespace pgkeel {
namespace {

constexpr int kProbeIntervalMs = 25;
constexpr std::size_t kMaxProbeBytes = 4096;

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
  // Each would add work to every call: counters that nobody reads, a timer beside the call's own
  // budget, and compression that is never asked for. Compressed requests are still read.
  builder.AddChannelArgument(GRPC_ARG_ENABLE_CHANNELZ, 0);
  builder.AddChannelArgument(GRPC_ARG_ENABLE_DEADLINE_CHECKS, 0);
  builder.AddChannelArgument(GRPC_ARG_ENABLE_PER_MESSAGE_COMPRESSION, 0);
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
  GrpcTransport(const Config& config, Loop& loop, const Access& access, std::vector<Route> routes,
                const std::vector<Route>& probe_routes)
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
    routes.insert(routes.end(), probe_routes.begin(), probe_routes.end());
    main_ = std::make_unique<Listener>(builder, loop, config.limits.max_request_bytes, routes);
    if (listening() && !config.health_listen.host.empty()) {
      ListenForProbes(config.health_listen, loop, probe_routes);
    }
    thread_ = std::jthread([this] { Serve(); });
  }

  ~GrpcTransport() override { Stop(0s); }

  bool listening() const { return main_->listening(); }
  int port() const override { return port_; }
  int health_port() const override { return health_port_; }
  std::size_t unanswered() const override { return main_->unanswered(); }

  void Stop(Duration grace) override {
    if (!thread_.joinable()) return;
    main_->Stop(grace);
    if (probes_ != nullptr) probes_->Stop(0s);
    thread_.join();
  }

 private:
  // Kubernetes' gRPC probes cannot speak TLS.
  void ListenForProbes(const ListenAddress& address, Loop& loop, const std::vector<Route>& routes) {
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
    probes_ = std::make_unique<Listener>(builder, loop, kMaxProbeBytes, routes);
  }

  // Every thread that waits on a queue takes turns at polling all sockets, which slows each call.
  // So one thread waits on the main queue, and looks at the probes' now and then.
  void Serve() {
    using enum Listener::Served;
    const gpr_timespec never = gpr_inf_future(GPR_CLOCK_MONOTONIC);
    gpr_timespec look_at = probes_ == nullptr ? never : gpr_now(GPR_CLOCK_MONOTONIC);
    while (main_->Serve(look_at) != kStopped) {
      if (probes_ == nullptr) continue;
      const gpr_timespec now = gpr_now(GPR_CLOCK_MONOTONIC);
      if (gpr_time_cmp(now, look_at) < 0 ||
          probes_->Serve(gpr_inf_past(GPR_CLOCK_MONOTONIC)) == kOne)
        continue;
      look_at = gpr_time_add(now, gpr_time_from_millis(kProbeIntervalMs, GPR_TIMESPAN));
    }
    while (probes_ != nullptr && probes_->Serve(never) != kStopped) {
    }
  }

  std::shared_ptr<grpc::ServerCredentials> credentials_;
  int port_ = 0;
  int health_port_ = 0;
  std::unique_ptr<Listener> main_;
  std::unique_ptr<Listener> probes_;
  std::jthread thread_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Transport>> Transport::Listen(
    const Config& config, Loop& loop, const Access& access, std::vector<Route> routes,
    const std::vector<Route>& probe_routes) {
  // Their plain-text lines would break the structured log, and only repeat what callers are told.
  google::protobuf::SetLogHandler(nullptr);
  // NOLINTNEXTLINE(concurrency-mt-unsafe): the environment is not changed after start-up
  if (std::getenv("GRPC_VERBOSITY") == nullptr) gpr_set_log_function(PrintLastWords);
  // Debian's abseil would otherwise record the order of every lock that gRPC takes.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  grpc::reflection::InitProtoReflectionServerBuilderPlugin();

  auto transport =
      std::make_unique<GrpcTransport>(config, loop, access, std::move(routes), probe_routes);
  const bool main_failed = !transport->listening();
  if (!main_failed && (config.health_listen.host.empty() || transport->health_port() != 0))
    return transport;
  return absl::UnavailableError(
      "Cannot listen on " + (main_failed ? config.listen : config.health_listen).ToString() +
      ": the port is in use or the address is not this machine's. Change " +
      (main_failed ? "PGKEEL_LISTEN." : "PGKEEL_HEALTH_LISTEN."));
}

}  // namespace pgkeel
