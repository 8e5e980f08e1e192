#include "server/pool/connection_opener.h"

#include <fmt/core.h>

#include <algorithm>

#include "server/policy/schedule.h"

namespace pgkeel {

ConnectionOpener::ConnectionOpener(Loop& loop, const Config& config, ConnectionSource& connector,
                                   Pool& pool, HealthTracker& health, SharedStats& stats, Log& log)
    : loop_(loop),
      config_(config),
      connector_(connector),
      pool_(pool),
      health_(health),
      stats_(stats),
      log_(log) {}

Task<> ConnectionOpener::Run() {
  while (!stopped_) {
    const TimePoint next = Advance(pool_.Now());
    stats_.Update([next](Snapshot& snapshot) { snapshot.health.next_connect = next; });
    co_await pool_.demand_changed().WaitUntil(next);
  }
}

void ConnectionOpener::Stop() {
  stopped_ = true;
  connector_.Stop();
  pool_.demand_changed().Notify();
}

void ConnectionOpener::RetryNow() {
  if (pool_.shortage() && !retrying_) retry_at_ = pool_.Now();
  Advance(pool_.Now());
}

// Starts what is due, and returns when more will be.
TimePoint ConnectionOpener::Advance(TimePoint now) {
  const int missing = pool_.Missing();
  const std::optional<Shortage>& shortage = pool_.shortage();
  if (!shortage) {
    Launch(missing - opening_, /*probe=*/false);
    return kNever;
  }
  if (missing == 0) {
    if (now < retry_at_) return retry_at_;
    EndShortage();  // the demand that could not be met has passed
    return kNever;
  }
  if (now >= retry_at_) {
    retry_at_ = kNever;
    retrying_ = true;
    Launch(1, /*probe=*/false);
  }
  if (now >= ProbeAt(*shortage)) {
    last_probe_ = now;
    Launch(1, /*probe=*/true);
  }
  return std::min(retry_at_, ProbeAt(*shortage));
}

TimePoint ConnectionOpener::ProbeAt(const Shortage& shortage) const {
  if (shortage.error.login_refused) return kNever;
  // A caller with nothing else to wait for gets a fresh verdict. The breaker bounds how often.
  if (pool_.demand().impatient > 0 && pool_.size() == 0 && opening_ == 0) return kLongAgo;
  if (pool_.demand().waiting == 0 && health_.turned_away_at() <= last_probe_) return kNever;
  return last_probe_ + config_.health.probe_interval;
}

void ConnectionOpener::Launch(int count, bool probe) {
  if (count <= 0 || stopped_) return;
  const auto round =
      std::make_shared<Round>(Round{.pending = count, .probe = probe, .epoch = epoch_});
  opening_ += count;
  for (int i = 0; i < count; ++i) loop_.Spawn(Attempt(round));
}

Task<> ConnectionOpener::Attempt(std::shared_ptr<Round> round) {
  const bool during_shortage = pool_.shortage().has_value();
  const std::function<void()> queued = [this] { pool_.RestartConnectWait(); };
  const SlotKey main;
  const TimePoint began = pool_.Now();
  Opened<PooledConnection> connected =
      co_await connector_.OpenForPool(main, ConnectionSource::Goal::kBestHost, queued);
  if (stopped_) co_return;
  const bool current = round->epoch == epoch_;
  // One that failed keeps its place until its round is judged, or another would follow at once.
  const bool opened = connected.connection != nullptr;
  round->failed += opened ? 0 : 1;
  --round->pending;
  if (current) opening_ -= (opened ? 1 : 0) + (round->pending == 0 ? round->failed : 0);
  if (opened) {
    if (during_shortage && current) EndShortage();
    pool_.Adopt(std::move(connected.connection), began);
  } else {
    stats_.Update([](Snapshot& snapshot) { ++snapshot.pool.failed_connects; });
    round->error = std::move(connected.error);
  }
  const std::optional<ConnectError>& error = round->error;
  if (current && round->pending == 0 && error) {
    if (during_shortage && !round->probe) retrying_ = false;
    // Connections die one after another, and the rounds that replace them all meet one outage.
    const bool old_news = !during_shortage && pool_.shortage() &&
                          health_.lifecycle().state() == v1::LIFECYCLE_STATE_UNHEALTHY;
    if (!old_news) health_.ConnectFailed(pool_.size(), error->cause);
    RoundFailed(*error, round->probe);
  }
  Advance(pool_.Now());
  pool_.demand_changed().Notify();
  if (on_progress_) on_progress_();
}

void ConnectionOpener::RoundFailed(const ConnectError& error, bool probe) {
  if (probe) {
    log_.Debug("probe_failed", "A probe could not connect: " + error.cause);
  } else if (retry_at_ == kNever && !retrying_) {
    const Duration delay = ReconnectDelay(config_.health, ++failed_attempts_, pool_.Chance());
    retry_at_ = pool_.Now() + delay;
    log_.Warn("connect_failed",
              fmt::format("Attempt {} to connect failed: {}", failed_attempts_, error.cause),
              {{"attempt", failed_attempts_}, {"retry_in_seconds", delay}});
  }
  pool_.SetShortage(Shortage{.error = error, .retry_at = retrying_ ? pool_.Now() : retry_at_});
}

void ConnectionOpener::EndShortage() {
  ++epoch_;
  opening_ = 0;
  failed_attempts_ = 0;
  retrying_ = false;
  retry_at_ = kNever;
  pool_.SetShortage(std::nullopt);
}

}  // namespace pgkeel
