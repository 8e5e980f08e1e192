#include "server/pool/login_opener.h"

#include <fmt/core.h>

#include <utility>

namespace pgkeel {
namespace {

// Soon enough for a password that has just been changed, and too seldom to fill PostgreSQL's log.
constexpr Duration kLoginRetryDelay = 1s;

}  // namespace

const LoginOpener::State& LoginOpener::StateOf(const SlotKey& key) const {
  const auto found = logins_.find(key);
  return found == logins_.end() ? untried_ : found->second;
}

bool LoginOpener::MayOpen(const SlotKey& key, TimePoint now) const {
  if (stopped_ || pool_.DatabaseIsAway()) return false;
  const State& state = StateOf(key);
  return !state.shortage || (now >= state.shortage->retry_at && state.opening == 0);
}

void LoginOpener::Open(const SlotKey& key) {
  ++logins_[key].opening;
  ++pool_.opening().for_callers;
  loop_.Spawn(Attempt(key));
}

Task<> LoginOpener::Attempt(SlotKey key) {
  const TimePoint began = pool_.Now();
  Opened<PooledConnection> opened =
      co_await connector_.OpenForPool(key, ConnectionSource::Goal::kBestHost, nullptr);
  if (stopped_) co_return;
  State& state = logins_[key];
  --state.opening;
  --pool_.opening().for_callers;
  if (opened.connection != nullptr) {
    state.shortage.reset();
    pool_.Adopt(std::move(opened.connection), began, key);
    co_return;
  }
  stats_.Update([](Snapshot& snapshot) { ++snapshot.pool.failed_connects; });
  const std::string who = key.login.empty() ? "PostgreSQL port" : "login " + key.login;
  log_.Warn("login_failed", fmt::format("The {} cannot connect: {}", who, opened.error.cause),
            {{"login", key.login}});
  const bool urgent = !opened.error.login_refused && pool_.CountOf(key) == 0;
  state.shortage = {
      .error = std::move(opened.error),
      .retry_at = pool_.Now() + (urgent ? config_.health.probe_interval : kLoginRetryDelay)};
  on_failure_(key);
}

}  // namespace pgkeel
