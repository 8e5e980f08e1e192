// The real pool, on a simulated clock and a pretended database.
#ifndef PGKEEL_TESTS_UNIT_SIMULATED_POOL_H_
#define PGKEEL_TESTS_UNIT_SIMULATED_POOL_H_

#include <gtest/gtest.h>

#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <random>
#include <string>
#include <vector>

#include "server/pool/pool_manager.h"

namespace pgkeel {

// Takes 10 ms to open a connection, and 1 ms to answer on one.
class PretendedDatabase final : public ConnectionSource {
 public:
  explicit PretendedDatabase(Loop& loop) : loop_(loop) {}

  Task<Opened<PooledConnection>> OpenForPool(SlotKey key, Goal goal,
                                             std::function<void()> queued) override;
  bool prefers_writable() const override { return false; }
  void Stop() override {}

  int limit = 100;  // of open connections; at 0 the database is away
  int open = 0;
  int least_open = 100;  // whenever one has closed
  std::vector<TimePoint> attempts;
  std::vector<TimePoint> closes;

 private:
  Loop& loop_;
};

// What became of one request for a lease. Times count from the start of the test.
struct Visit {
  std::optional<Duration> granted;
  std::uint64_t connection = 0;
  std::optional<Duration> ended;
  Failure failure;  // a refusal, or why it was stopped
};

struct VisitPlan {
  Duration arrives{};
  Duration holds = 10ms;
  LeaseKind kind = LeaseKind::kBrief;
  Duration timeout = 30s;
  std::string caller;
  std::optional<Duration> outdates_every;  // it condemns the pool, as ALTER ROLE ... SET does
};

// What became of the requests of a caller that always has some under way.
struct Traffic {
  int calls = 0;
  int refusals = 0;
  int takeovers = 0;  // of a connection that another caller had last
  Duration held{};
  Duration longest_wait{};
  int holds_now = 0;
  int most_held = 0;
};

class SimulatedPoolTest : public testing::Test {
 protected:
  // These take effect in Run. The visit lasts as long as the test.
  const Visit& Add(const VisitPlan& plan);
  // Each of so many `threads` makes the visit again and again, until `ends`.
  const Traffic& AddTraffic(const VisitPlan& plan, int threads, Duration ends);
  void List(const std::string& caller, const CallerTerms& terms);  // as the callers file does
  void At(Duration time, std::function<void()> action);
  void Run(Duration length);

  Duration Elapsed(TimePoint time) const { return time - start_; }
  std::uint64_t Closed(CloseReason reason) const {
    return stats_.Read().pool.closed.at(static_cast<int>(reason));
  }

  Config config_{.log = {.level = LogLevel::kError}};
  Loop loop_{Loop::Time::kSimulated};
  PretendedDatabase database_{loop_};
  SharedStats stats_;

 private:
  Task<> Main(Duration length);
  Task<> Pay(VisitPlan plan, Visit& visit, Traffic* traffic = nullptr);
  Task<> Repeat(VisitPlan plan, Duration ends, Traffic& traffic);
  Task<> Act(Duration time, std::function<void()> action);

  TimePoint start_ = loop_.Now();
  std::deque<Visit> visits_;
  std::deque<Traffic> traffic_;
  std::map<std::uint64_t, std::string> last_callers_;  // by connection
  std::minstd_rand random_{1};
  PoolManager* pools_ = nullptr;
};

}  // namespace pgkeel

#endif  // PGKEEL_TESTS_UNIT_SIMULATED_POOL_H_
