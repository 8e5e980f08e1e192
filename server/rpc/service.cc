#include "server/rpc/service.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "text/duration.h"

namespace pgkeel {
namespace {

// The largest pool opening at once, and probes that are stuck on a dead path.
constexpr std::size_t kMaxConnectThreads = 200;

// The end of the shutdown limit is kept for stopping what is left, so that the process is gone
// by the limit. A quarter each: calls answer, connections close, answers leave, clients hang up.
Duration ForcingTime(const TimeConfig& config) {
  return std::clamp<Duration>(config.shutdown_timeout / 5, 200ms, 1s);
}

}  // namespace

Service::Service(const Config& config, Log& log)
    : config_(config),
      log_(log),
      workers_(loop_, kMaxConnectThreads),
      pools_(loop_, workers_, config, board_, log),
      executor_(config, pools_.pool(), pools_.vitals(), board_),
      handlers_(loop_, config, executor_, pools_, board_, log),
      signalled_(loop_) {}

bool Service::Run() {
  loop_.OnStopSignal([this] { OnSignal(); });
  if (!Listen()) return false;
  pools_.vitals().OnStateChange([this](v1::LifecycleState state) { OnStateChange(state); });
  loop_.Run(Serve());
  transport_->Stop(ForcingTime(config_.time) / 4);
  loop_.RunLeftovers();
  return started_;
}

bool Service::Listen() {
  ListenAddress metrics_address = config_.metrics_listen;
  absl::Status status;
  if (!metrics_address.host.empty()) {
    auto metrics = MetricsEndpoint::Listen(metrics_address, board_);
    status = metrics.status();
    if (status.ok()) metrics_ = *std::move(metrics);
  }
  if (status.ok()) {
    auto transport = Transport::Listen(config_, loop_, handlers_.Routes());
    status = transport.status();
    if (status.ok()) transport_ = *std::move(transport);
  }
  if (!status.ok()) {
    log_.Error("start_failed", std::string(status.message()));
    return false;
  }
  const std::string address = ListenAddress{config_.listen.host, transport_->port()}.ToString();
  if (metrics_ != nullptr) metrics_address.port = metrics_->port();
  log_.Info("listening", fmt::format("pgkeel {} is listening on {}", PGKEEL_VERSION, address),
            {{"address", address},
             {"metrics_address", metrics_ == nullptr ? "off" : metrics_address.ToString()}});
  return true;
}

void Service::OnSignal() {
  const TimePoint now = Clock::now();
  if (++signals_ == 1) {
    exit_by_ = now + config_.time.shutdown_timeout;
    handlers_.RefuseNewCalls();
    pools_.BeginShutdown(fmt::format("a signal asked for it; {} calls have up to {} to finish",
                                     handlers_.running(),
                                     FormatDuration(config_.time.shutdown_timeout)));
  } else {
    exit_by_ = std::min(exit_by_, now + ForcingTime(config_.time));
  }
  signalled_.Notify();
}

void Service::OnStateChange(v1::LifecycleState state) {
  // The server as a whole stays up through an outage, or Kubernetes would hide its explanations.
  const bool running = state < v1::LIFECYCLE_STATE_SHUTTING_DOWN;
  transport_->SetServing("", running);
  transport_->SetServing("pgkeel.v1.DatabaseService",
                         running && state != v1::LIFECYCLE_STATE_UNHEALTHY);
}

Task<> Service::Serve() {
  const std::optional<std::string> error = co_await pools_.Start();
  if (error) {
    started_ = false;
    log_.Error("start_failed",
               fmt::format("Cannot connect to the database: {}. Check DATABASE_URL, or set "
                           "PGKEEL_REQUIRE_DATABASE_AT_START=false to start without it.",
                           *error));
    handlers_.RefuseNewCalls();
    pools_.BeginShutdown("the database is required at start");
    exit_by_ = Clock::now();
  } else if (signals_ == 0) {
    log_.Info("ready", "Ready", {{"connections", pools_.pool().size()}});
    while (signals_ == 0) co_await signalled_.WaitUntil(kNever);
  }
  co_await ShutDown();
}

// Answers leave on another thread, and for the short while of a shutdown a poll will do.
Wakeup::Awaiter Service::Pause() { return signalled_.WaitUntil(Clock::now() + 5ms); }

Task<> Service::ShutDown() {
  const Duration forcing = ForcingTime(config_.time);
  while ((handlers_.running() > 0 || transport_->unanswered() > 0) &&
         Clock::now() < exit_by_ - forcing) {
    co_await Pause();
  }
  const TimePoint now = Clock::now();
  pools_.LogForcedCloses();
  handlers_.InterruptAll(now + forcing / 4);
  while (handlers_.running() > 0) co_await Pause();
  co_await pools_.Close(now + forcing / 2);
  while (transport_->unanswered() > 0 && Clock::now() < now + forcing * 3 / 4) {
    co_await Pause();
  }
}

}  // namespace pgkeel
