#include "server/front/grpc/serving_status.h"

#include <algorithm>
#include <optional>

#include "grpc_health.pb.h"

#include "server/front/grpc/wire.h"
namespace pgkeel {
namespace {

using grpc::health::v1::HealthCheckRequest;
using grpc::health::v1::HealthCheckResponse;

constexpr Duration kLastStatusWait = 100ms;

HealthCheckResponse ResponseOf(int status) {
  HealthCheckResponse response;
  response.set_status(static_cast<HealthCheckResponse::ServingStatus>(status));
  return response;
}

}  // namespace

std::vector<Route> ServingStatus::Routes() {
  const auto& health = *HealthCheckRequest::descriptor()->file()->FindServiceByName("Health");
  const auto check = [this](const std::shared_ptr<Wire>& arrived) {
    arrived->Receive([this](const std::shared_ptr<Wire>& wire) { Check(*wire); });
  };
  const auto watch = [this](const std::shared_ptr<Wire>& arrived) {
    arrived->Receive([this](const std::shared_ptr<Wire>& wire) {
      loop_.Post([this, wire] {
        if (!ended_) loop_.Spawn(Watch(wire));
      });
    });
  };
  return {{health.FindMethodByName("Check"), check, /*vital=*/true},
          {health.FindMethodByName("Watch"), watch}};
}

void ServingStatus::Set(bool server, bool database) {
  server_ = server;
  database_ = database;
  for (Call* watcher : watchers_) watcher->wakeup().Notify();
}

void ServingStatus::SetAlive(bool alive) {
  if (alive_.exchange(alive) != alive) Set(server_, database_);
}

void ServingStatus::EndWatches() {
  ended_ = true;
  Set(false, false);
}

int ServingStatus::StatusOf(const std::string& service) const {
  bool serving = alive_;
  if (service.empty()) {
    serving = server_;
  } else if (service == "pgkeel.v1.DatabaseService") {
    serving = database_;
  } else if (service != "liveness") {
    return HealthCheckResponse::SERVICE_UNKNOWN;
  }
  return serving ? HealthCheckResponse::SERVING : HealthCheckResponse::NOT_SERVING;
}

void ServingStatus::Check(Wire& wire) const {
  HealthCheckRequest request;
  if (const std::optional<Failure> failure = wire.Take(request)) {
    wire.Fail(*failure);
    return;
  }
  const HealthCheckResponse response = ResponseOf(StatusOf(request.service()));
  if (response.status() == HealthCheckResponse::SERVICE_UNKNOWN) {
    wire.FailAsNotFound(R"(The names are "", "liveness" and "pgkeel.v1.DatabaseService".)");
  } else {
    wire.Finish(&response);
  }
}

Task<> ServingStatus::Watch(std::shared_ptr<Wire> wire) {
  HealthCheckRequest request;
  if (const std::optional<Failure> failure = wire->Take(request)) {
    wire->Fail(*failure);
    co_return;
  }
  Call call(loop_, Origin(), wire->arrival(), wire->deadline());
  watchers_.insert(&call);
  wire->Attach(&call);
  std::optional<int> sent;
  TimePoint give_up = kNever;
  while (!call.interruption()) {
    const int status = StatusOf(request.service());
    if (status != sent && wire->Ready()) wire->Send(ResponseOf(sent.emplace(status)));
    // The last status may have to wait for the one before it to be taken.
    if (ended_) give_up = std::min(give_up, Clock::now() + kLastStatusWait);
    if (ended_ && (status == sent || Clock::now() >= give_up)) break;
    co_await call.wakeup().WaitUntil(give_up);
  }
  wire->Attach(nullptr);
  watchers_.erase(&call);
  wire->Fail(call.interruption() ? call.InterruptionFailure() : ShuttingDown());
}

}  // namespace pgkeel
