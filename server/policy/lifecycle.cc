#include "server/policy/lifecycle.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

namespace pgkeel {
namespace {

constexpr auto kHealthy = v1::LIFECYCLE_STATE_HEALTHY;
constexpr auto kDegraded = v1::LIFECYCLE_STATE_DEGRADED;
constexpr auto kUnhealthy = v1::LIFECYCLE_STATE_UNHEALTHY;
constexpr auto kRecovering = v1::LIFECYCLE_STATE_RECOVERING;

}  // namespace

void Lifecycle::Started(int open, std::string_view last_error) {
  if (state_ != v1::LIFECYCLE_STATE_INITIALIZING) return;
  if (open >= min_connections_) {
    Enter(kHealthy, "the pool opened its minimum");
  } else if (open > 0) {
    Enter(kDegraded,
          fmt::format("only {} of {} connections opened: {}", open, min_connections_, last_error));
  } else {
    Enter(kUnhealthy, fmt::format("no connection could be opened: {}", last_error));
  }
}

void Lifecycle::Succeeded(int open) {
  failures_ = 0;
  successes_ = std::min(successes_ + 1, config_.success_threshold);
  if (state_ == kUnhealthy) {
    Enter(kRecovering, "the database answered");
  } else if ((state_ == kRecovering || state_ == kDegraded) &&
             successes_ == config_.success_threshold && open >= min_connections_) {
    Enter(kHealthy,
          fmt::format("{} successes in a row with {} connections open", successes_, open));
  }
}

void Lifecycle::Failed(std::string_view cause) {
  ++failures_;
  successes_ = 0;
  if (!Running()) return;
  if (state_ == kRecovering || state_ == kUnhealthy) {
    Enter(kUnhealthy, std::string(cause));
  } else if (failures_ >= config_.failure_threshold) {
    Enter(kUnhealthy, fmt::format("{} failures in a row: {}", failures_, cause));
  } else {
    Enter(kDegraded, std::string(cause));
  }
}

void Lifecycle::ConnectFailed(int open, std::string_view cause) {
  successes_ = 0;
  if (open == 0) ++failures_;
  if (!Running()) return;
  if (open == 0) {
    Enter(kUnhealthy, fmt::format("no connection can be opened: {}", cause));
  } else if (state_ != kUnhealthy) {
    Enter(kDegraded, fmt::format("the pool cannot grow past {}: {}", open, cause));
  }
}

void Lifecycle::ShutDown(std::string_view cause) {
  if (state_ != v1::LIFECYCLE_STATE_TERMINATED) {
    Enter(v1::LIFECYCLE_STATE_SHUTTING_DOWN, std::string(cause));
  }
}

void Lifecycle::Terminate() { Enter(v1::LIFECYCLE_STATE_TERMINATED, "every connection is closed"); }

bool Lifecycle::Running() const {
  return state_ == kHealthy || state_ == kDegraded || state_ == kUnhealthy || state_ == kRecovering;
}

void Lifecycle::Enter(v1::LifecycleState state, std::string reason) {
  state_ = state;
  reason_ = std::move(reason);
}

}  // namespace pgkeel
