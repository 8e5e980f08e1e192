#include "server/pool/login_opener.h"

#include <fmt/core.h>

#include <utility>

namespace pgkeel {
namespace {

// Soon enough for a password that has just been changed, and too seldom to fill PostgreSQL's log.
constexpr Duration kLoginRetryDelay = 1s;

}  // namespace

const LoginOpener::State& LoginOpener::StateOf(const std::string& login) const {
  const auto found = logins_.find(login);
  return found == logins_.end() ? untried_ : found->second;
}

bool LoginOpener::MayOpen(const std::string& login, TimePoint now) const {
  if (stopped_ || pool_.DatabaseIsAway()) return false;
  const State& state = StateOf(login);
  return !state.shortage || (now >= state.shortage->retry_at && state.opening == 0);
}

void LoginOpener::Open(const std::string& login) {
  ++logins_[login].opening;
  ++pool_.opening().for_callers;
  loop_.Spawn(Attempt(login));
}

Task<> LoginOpener::Attempt(std::string login) {
  Opened<PooledConnection> opened =
      co_await connector_.OpenForPool(login, ConnectionSource::Goal::kBestHost, nullptr);
  if (stopped_) co_return;
  State& state = logins_[login];
  --state.opening;
  --pool_.opening().for_callers;
  if (opened.connection != nullptr) {
    state.shortage.reset();
    pool_.Adopt(std::move(opened.connection), login);
    co_return;
  }
  stats_.Update([](Snapshot& snapshot) { ++snapshot.pool.failed_connects; });
  log_.Warn("login_failed",
            fmt::format("The login {} cannot connect: {}", login, opened.error.cause),
            {{"login", login}});
  const bool urgent = !opened.error.login_refused && pool_.CountOf(login) == 0;
  state.shortage = {
      .error = std::move(opened.error),
      .retry_at = pool_.Now() + (urgent ? config_.health.probe_interval : kLoginRetryDelay)};
  on_failure_(login);
}

}  // namespace pgkeel
