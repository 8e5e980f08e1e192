#include "server/pool/health/pinger.h"

#include <algorithm>

#include "server/policy/schedule.h"

namespace pgkeel {
namespace {

constexpr std::size_t kKeptLatencies = 100;

}  // namespace

Task<> Pinger::Run() {
  std::optional<TimePoint> last;  // the first ping is at once, so that Health has a latency
  TimePoint not_before = kLongAgo;
  bool was_open = false;
  while (!stopped_) {
    const TimePoint now = pool_.Now();
    health_.Publish(now);
    const v1::CircuitState circuit = health_.breaker().State(now);
    const bool open = circuit == v1::CIRCUIT_STATE_OPEN;
    if (open && !was_open) last = now;  // whatever opened it is the latest word
    was_open = open;

    const PingContext context{.state = health_.lifecycle().state(),
                              .circuit = circuit,
                              .consecutive_successes = health_.lifecycle().consecutive_successes(),
                              .callers_turned_away = health_.turned_away_at() > last};
    const TimePoint due = std::max(last ? *last + PingInterval(config_, context) : now, not_before);
    const bool can_ping = pool_.size() > 0;
    stats_.Update([&](Snapshot& snapshot) { snapshot.health.next_ping = can_ping ? due : kNever; });
    if (now < due) {
      co_await health_.changed().WaitUntil(
          std::min(due, open ? health_.breaker().half_open_at() : kNever));
    } else if (pool_.idle().empty()) {
      not_before = now + config_.probe_interval;
    } else {
      co_await Ping();
      last = pool_.Now();
    }
  }
}

Task<> Pinger::Ping() {
  const TimePoint start = pool_.Now();
  const std::optional<Breakage> failed =
      co_await pool_.Check(pool_.idle().back(), config_.check_timeout);
  const TimePoint end = pool_.Now();
  stats_.Update([&](Snapshot& snapshot) {
    snapshot.health.last_check = end;
    std::deque<Duration>& latencies = snapshot.health.ping_latencies;
    if (!failed) latencies.push_back(end - start);
    if (latencies.size() > kKeptLatencies) latencies.pop_front();
  });
}

void Pinger::Stop() {
  stopped_ = true;
  health_.changed().Notify();
}

}  // namespace pgkeel
