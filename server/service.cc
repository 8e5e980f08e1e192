#include "server/service.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "text/duration.h"

namespace pgkeel {
namespace {

// The largest pool opening at once, and probes that are stuck on a dead path.
constexpr std::size_t kMaxConnectThreads = 200;
constexpr Duration kAcceptCheckInterval = 250ms;
constexpr Duration kLastSpansTime = 1s;

// The end of the shutdown limit is kept for stopping what is left, so that the process is gone
// by the limit. A quarter each: calls answer, connections close, answers leave, clients hang up.
Duration ForcingTime(const TimeConfig& config) {
  return std::clamp<Duration>(config.shutdown_timeout / 5, 200ms, 1s);
}

}  // namespace

Service::Service(LoadedConfig& loaded, Reloader::Reader read_again, Log& log)
    : config_(loaded.config),
      log_(log),
      memory_(config_.limits.MemoryBudgetBytes()),
      workers_(loop_, kMaxConnectThreads),
      connector_(loop_, workers_, config_),
      pools_(loop_, connector_, config_, stats_, log),
      tracer_(config_.traces, connector_.database(), stats_, log),
      engine_(config_, pools_, tracer_, stats_, log),
      writes_(loop_, config_, engine_, pools_.pool(), stats_, log),
      notifications_(loop_, config_, pools_, connector_, memory_, stats_, log),
      access_(config_.access, stats_, log, /*serves_scram=*/!config_.postgres_listen.host.empty()),
      dispatcher_(loop_, config_.callers, access_, pools_.queue(), engine_.monitor(), memory_,
                  stats_, log),
      postgres_({loop_, engine_, access_, memory_, log, connector_.database()}),
      reloader_(loaded, std::move(read_again),
                {loop_, workers_, pools_, access_, dispatcher_, postgres_, stats_, log}),
      serving_(loop_),
      signalled_(loop_),
      accept_check_due_(loop_) {}

bool Service::Run() {
  loop_.OnStopSignal([this] { OnSignal(); });
  loop_.OnHangUp([this] {
    log_.Info("hangup", "SIGHUP: reading the settings and the credentials again");
    reloader_.Request();
  });
  if (const absl::Status opened = Open(); !opened.ok()) {
    log_.Error("start_failed", std::string(opened.message()));
    return false;
  }
  pools_.health().OnStateChange([this](v1::LifecycleState /*state*/) { PublishServing(); });
  pools_.OnConnectEnded([this] { OnConnectEnded(); });
  loop_.Run(Serve());
  transport_->Stop(ForcingTime(config_.time) / 4);
  loop_.RunLeftovers();
  tracer_.Flush(std::min(exit_by_, Clock::now() + kLastSpansTime));
  return started_;
}

absl::Status Service::Open() {
  if (absl::Status loaded = access_.Load(); !loaded.ok()) return loaded;
  if (absl::Status opened = writes_.Open(); !opened.ok()) return opened;
  if (!config_.metrics_listen.host.empty()) {
    auto metrics = MetricsEndpoint::Listen(config_.metrics_listen, stats_, memory_);
    if (!metrics.ok()) return metrics.status();
    metrics_ = *std::move(metrics);
  }
  auto transport =
      Transport::Listen(config_, {loop_, access_, memory_, stats_, log_},
                        Routes(dispatcher_, {engine_, writes_, pools_, notifications_, reloader_}),
                        serving_.Routes());
  if (!transport.ok()) return transport.status();
  transport_ = *std::move(transport);
  if (absl::Status open = postgres_.Listen(transport_->port()); !open.ok()) return open;

  const auto bound = [](const ListenAddress& asked, int port) {
    return port == 0 ? "off" : ListenAddress{asked.host, port}.ToString();
  };
  const std::string address = bound(config_.listen, transport_->port());
  const auto on_or_off = [](bool on) { return on ? "on" : "off"; };
  const char* tokens = on_or_off(!config_.access.tokens_file.empty());
  const char* tls = on_or_off(access_.encrypts());
  const char* spool = on_or_off(!config_.writes.spool_dir.empty());
  log_.Info("listening",
            fmt::format("pgkeel {} is listening on {}, with tokens {}, TLS {} and the spool {}",
                        PGKEEL_VERSION, address, tokens, tls, spool),
            {{"address", address},
             {"postgres_address", bound(config_.postgres_listen, postgres_.port())},
             {"metrics_address",
              bound(config_.metrics_listen, metrics_ == nullptr ? 0 : metrics_->port())},
             {"health_address", bound(config_.health_listen, transport_->health_port())},
             {"tokens", tokens},
             {"tls", tls},
             {"spool", spool},
             {"traces", on_or_off(!config_.traces.url.empty())},
             {"memory_budget", memory_.limit()},
             {"max_connections", stats_.Read().callers.max_connections}});
  return absl::OkStatus();
}

Task<> Service::WatchAccepting() {
  while (exit_by_ == kNever) {
    serving_.SetAlive(transport_->CheckAccepting() && postgres_.accepting());
    co_await accept_check_due_.WaitUntil(Clock::now() + kAcceptCheckInterval);
  }
  serving_.SetAlive(true);  // a restart would only cut the drain short
}

void Service::OnSignal() {
  const TimePoint now = Clock::now();
  if (++signals_ == 1) {
    exit_by_ = now + config_.time.shutdown_timeout;
    reloader_.Stop();
    dispatcher_.BeginDrain();
    postgres_.BeginDrain();
    pools_.BeginShutdown(fmt::format("a signal asked for it; {} calls have up to {} to finish",
                                     running(), FormatDuration(config_.time.shutdown_timeout)));
  } else {
    exit_by_ = std::min(exit_by_, now + ForcingTime(config_.time));
  }
  signalled_.Notify();
}

void Service::OnConnectEnded() {
  if (login_ == Login::kAccepted) return;
  const std::optional<Shortage>& shortage = pools_.pool().shortage();
  if (pools_.pool().CountOf(SlotKey()) > 0) {
    login_ = Login::kAccepted;
  } else if (login_ == Login::kUnknown && shortage && shortage->error.login_refused) {
    login_ = Login::kRefused;
    log_.Error("login_refused", "This replica is not ready until the database accepts its login: " +
                                    shortage->error.cause);
  }
  PublishServing();
}

void Service::PublishServing() {
  // The server as a whole stays up through an outage, or Kubernetes would hide its explanations.
  const v1::LifecycleState state = pools_.health().lifecycle().state();
  const bool running = state != v1::LIFECYCLE_STATE_INITIALIZING &&
                       state < v1::LIFECYCLE_STATE_SHUTTING_DOWN && login_ != Login::kRefused;
  serving_.Set(running, running && state != v1::LIFECYCLE_STATE_UNHEALTHY);
}

Task<> Service::Serve() {
  writes_.Start();
  loop_.Spawn(notifications_.Run());
  loop_.Spawn(WatchAccepting());
  loop_.Spawn(reloader_.WatchFiles());
  const std::optional<std::string> error = co_await pools_.Start();
  if (error) {
    started_ = false;
    log_.Error("start_failed",
               fmt::format("Cannot connect to the database: {}. Check DATABASE_URL, or set "
                           "PGKEEL_REQUIRE_DATABASE_AT_START=false to start without it.",
                           *error));
    dispatcher_.RefuseNewCalls();
    postgres_.BeginDrain();
    pools_.BeginShutdown("the database is required at start");
    exit_by_ = Clock::now();
  } else if (signals_ == 0) {
    log_.Info("ready", login_ == Login::kRefused ? "Started, without a login" : "Ready",
              {{"connections", pools_.pool().size()}});
    while (signals_ == 0) co_await signalled_.WaitUntil(kNever);
  }
  co_await ShutDown();
}

// Answers leave on another thread, and for the short while of a shutdown a poll will do.
Wakeup::Awaiter Service::Nap() { return signalled_.WaitUntil(Clock::now() + 5ms); }

Task<> Service::ShutDown() {
  reloader_.Stop();
  accept_check_due_.Notify();
  writes_.Stop();
  co_await transport_->Drain();
  const Duration forcing = ForcingTime(config_.time);
  while ((running() > 0 || transport_->unanswered() > 0) && Clock::now() < exit_by_ - forcing) {
    co_await Nap();
  }
  const TimePoint now = Clock::now();
  dispatcher_.RefuseNewCalls();
  pools_.LogForcedCloses();
  dispatcher_.InterruptAll(now + forcing / 4);
  postgres_.Close(now + forcing / 4);
  while (running() > 0) co_await Nap();
  serving_.EndWatches();
  notifications_.Stop();
  co_await pools_.Close(now + forcing / 2);
  while ((transport_->unanswered() > 0 || writes_.disk_busy()) &&
         Clock::now() < now + forcing * 3 / 4) {
    co_await Nap();
  }
}

}  // namespace pgkeel
