#include "server/front/grpc/transport.h"

#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server_builder.h>

#include <algorithm>
#include <optional>
#include <thread>
#include <utility>

#include "absl/synchronization/mutex.h"
#include "server/front/grpc/listener.h"
#include "server/front/grpc/sockets/socket_hooks.h"
#include "server/front/ports/acceptor.h"
#include "server/front/ports/descriptors.h"
#include "server/runtime/spare_blocks.h"

namespace pgkeel {
namespace {

constexpr int kProbeIntervalMs = 25;
// The probe port has an allowance of its own, so that nothing on the main port can fail a probe.
constexpr std::size_t kMaxProbeConnections = 32;
constexpr std::size_t kMaxProbeStreams = 8;
constexpr std::size_t kProbeMemoryBytes = std::size_t{32} << 20;
// Beyond the pool and its queue, so that a caller hears from a full queue rather than waiting.
constexpr std::size_t kSpareStreams = 1024;
// Streams become calls within a turn of the transport's thread, unless their headers are
// unfinished.
constexpr Duration kSettlingLimit = 200ms;

// What keeps gRPC itself from holding much for a caller.
void Confine(std::size_t max_streams, grpc::ServerBuilder& builder) {
  builder.AddChannelArgument(GRPC_ARG_MAX_CONCURRENT_STREAMS, static_cast<int>(max_streams));
  builder.AddChannelArgument(GRPC_ARG_SERVER_HANDSHAKE_TIMEOUT_MS, 20'000);
  // The wire checks a request's length before it is read, and decompresses it within that limit.
  builder.SetMaxReceiveMessageSize(-1);
  builder.AddChannelArgument(GRPC_ARG_ENABLE_PER_MESSAGE_DECOMPRESSION, 0);
  // Tuning would let a caller send megabytes on each stream before anything was asked for.
  builder.AddChannelArgument(GRPC_ARG_HTTP2_BDP_PROBE, 0);
  builder.AddChannelArgument(GRPC_ARG_TCP_MAX_READ_CHUNK_SIZE,
                             static_cast<int>(kGrpcConnectionBytes));
  // gRPC's usual limit, and the meter's header.
  builder.AddChannelArgument(GRPC_ARG_MAX_METADATA_SIZE, 8192 + 128);
}

void Configure(const Config& config, grpc::ServerBuilder& builder) {
  // Each would add work to every call: counters that nobody reads, a timer beside the call's own
  // budget, and compression that is never asked for.
  builder.AddChannelArgument(GRPC_ARG_ENABLE_CHANNELZ, 0);
  builder.AddChannelArgument(GRPC_ARG_ENABLE_DEADLINE_CHECKS, 0);
  builder.AddChannelArgument(GRPC_ARG_ENABLE_PER_MESSAGE_COMPRESSION, 0);
  // Finds a caller whose machine vanished without closing its socket.
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIME_MS, 20'000);
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, 20'000);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  if (config.access.max_connection_age > 0s) {
    // Its grace has no end, so a pinned session is never cut. Idle ones are asked to leave.
    builder.AddChannelArgument(GRPC_ARG_MAX_CONNECTION_AGE_MS,
                               static_cast<int>(config.access.max_connection_age / 1ms));
  }
  // Callers may send keepalive pings too.
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MIN_RECV_PING_INTERVAL_WITHOUT_DATA_MS, 1'000);
}

class GrpcTransport final : public Transport {
 public:
  GrpcTransport(const Config& config, Parts parts, std::vector<Route> routes,
                const std::vector<Route>& probe_routes)
      : loop_(parts.loop), main_port_(config.listen, parts.log) {
    if (!config.health_listen.host.empty()) probe_port_.emplace(config.health_listen, parts.log);
    const std::size_t max_connections = DivideDescriptors(config).grpc;
    const std::size_t max_streams = kSpareStreams + config.pool.max_size + config.pool.max_waiters;
    const Duration patience = std::max(config.time.stream_idle_timeout, config.time.max_timeout);
    sockets_ = std::make_shared<CallerSockets>(
        CallerSockets::Port{port(), max_connections, max_streams, parts.access.encrypts(),
                            &parts.memory},
        CallerSockets::Port{health_port(), kMaxProbeConnections, max_streams, /*encrypted=*/false,
                            &probe_memory_},
        parts.stats, parts.log);
    parts.stats.Update([&](Snapshot& now) { now.callers.max_connections = max_connections; });
    HookSockets(sockets_);

    grpc::ServerBuilder builder;
    Confine(max_streams, builder);
    Configure(config, builder);
    routes.insert(routes.end(), probe_routes.begin(), probe_routes.end());
    main_ = std::make_unique<Listener>(
        builder, ListenerCredentials(parts.access), loop_, *sockets_,
        Listener::Limits{parts.memory, config.limits.max_request_bytes, patience}, routes);
    if (probe_port_) ServeProbes(*probe_port_, patience, probe_routes);
    main_port_.Start([this](int socket) {
      sockets_->Admit(socket, /*for_probes=*/false, [&] { main_->Take(socket); });
    });
    thread_ = std::jthread([this] { Serve(); });
  }

  ~GrpcTransport() override {
    Stop(0s);
    HookSockets(nullptr);
  }

  int port() const override { return main_port_.port(); }
  int health_port() const override { return probe_port_ ? probe_port_->port() : 0; }
  std::size_t unanswered() const override { return main_->unanswered(); }

  bool CheckAccepting() override {
    sockets_->SweepLingering();
    return !main_port_.failing() && !(probe_port_ && probe_port_->failing());
  }

  Task<> Drain() override {
    sockets_->Drain();
    // gRPC would cancel a stream that it has not yet shown as a call.
    Wakeup pause(loop_);
    const TimePoint limit = Clock::now() + kSettlingLimit;
    while (sockets_->has_unclaimed() && Clock::now() < limit) {
      co_await pause.WaitUntil(Clock::now() + 1ms);
    }
    main_port_.Close();
    main_->SayGoodbye();
  }

  void Stop(Duration grace) override {
    const TimePoint give_up = Clock::now() + grace;
    if (!thread_.joinable()) return;
    main_port_.Close();
    main_->Stop(grace);
    if (probe_port_) probe_port_->Close();
    if (probes_ != nullptr) probes_->Stop(0s);
    thread_.join();
    while (sockets_->SweepLingering() > 0 && Clock::now() < give_up)
      std::this_thread::sleep_for(2ms);
  }

 private:
  // Kubernetes' gRPC probes cannot speak TLS.
  void ServeProbes(Acceptor& port, Duration patience, std::vector<Route> routes) {
    grpc::ServerBuilder builder;
    Confine(kMaxProbeStreams, builder);
    const auto refuse = [](const std::shared_ptr<Wire>& wire) {
      wire->Fail(Permanent(v1::FAILURE_CODE_PERMISSION_DENIED,
                           "This port serves grpc.health.v1 alone.",
                           "Use the service's main port."));
    };
    for (const auto* method : ReflectionMethods()) routes.push_back({method, refuse});
    probes_ = std::make_unique<Listener>(
        builder, grpc::InsecureServerCredentials(), loop_, *sockets_,
        Listener::Limits{probe_memory_, /*max_request_bytes=*/0, patience}, routes);
    port.Start([this](int socket) {
      sockets_->Admit(socket, /*for_probes=*/true, [&] { probes_->Take(socket); });
    });
  }

  // Every thread that waits on a queue takes turns at polling all sockets, which slows each call.
  // So one thread waits on the main queue, and looks at the probes' now and then.
  void Serve() {
    using enum Listener::Served;
    SpareBlocks spares;
    const gpr_timespec never = gpr_inf_future(GPR_CLOCK_MONOTONIC);
    gpr_timespec look_at = probes_ == nullptr ? never : gpr_now(GPR_CLOCK_MONOTONIC);
    const gpr_timespec second = gpr_time_from_seconds(1, GPR_TIMESPAN);
    while (true) {
      const bool has_spares = spares.Expire(Clock::now()) != kNever;
      const gpr_timespec soon =
          has_spares ? gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC), second) : never;
      if (main_->Serve(gpr_time_min(look_at, soon)) == kStopped) break;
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

  Loop& loop_;
  MemoryBudget probe_memory_{kProbeMemoryBytes};
  std::shared_ptr<CallerSockets> sockets_;
  Acceptor main_port_;
  std::optional<Acceptor> probe_port_;
  std::unique_ptr<Listener> main_;
  std::unique_ptr<Listener> probes_;
  std::jthread thread_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Transport>> Transport::Listen(
    const Config& config, Parts parts, std::vector<Route> routes,
    const std::vector<Route>& probe_routes) {
  // Its plain-text lines would break the structured log, and only repeat what callers are told.
  google::protobuf::SetLogHandler(nullptr);
  CaptureGrpcLog(parts.log);
  // Debian's abseil would otherwise record the order of every lock that gRPC takes.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);

  auto transport = std::make_unique<GrpcTransport>(config, parts, std::move(routes), probe_routes);
  const bool main_failed = transport->port() == 0;
  if (!main_failed && (config.health_listen.host.empty() || transport->health_port() != 0))
    return transport;
  return absl::UnavailableError(main_failed
                                    ? CannotListen(config.listen, "PGKEEL_LISTEN")
                                    : CannotListen(config.health_listen, "PGKEEL_HEALTH_LISTEN"));
}

}  // namespace pgkeel
