// Which slow runs cost a statement its prepared copy.
#include "server/exchange/cached_plan_watch.h"

#include <gtest/gtest.h>

#include <string>

namespace pgkeel {
namespace {

class CachedPlanWatchTest : public testing::Test {
 protected:
  // The next run, on each of that many connections at once.
  void Run(Duration busy, int connections = 1, bool blocked = false) {
    now_ += busy;
    CachedPlanWatch::Flight flight;
    flight.Add(sql_, /*earlier_runs=*/5);
    for (int i = 0; i < connections; ++i)
      watch_.Judge(flight, {.at = now_, .taken = busy, .busy = busy, .blocked = blocked});
  }
  void RunQuickly(int times) { Run(100us, times); }
  bool barred() const { return watch_.Bars(sql_); }
  int RunsUntilPrepared() {
    int runs = 0;
    for (; barred(); ++runs) watch_.CountUnpreparedRun(sql_);
    return runs;
  }
  void RunOthers(int count) {
    for (int i = 0; i < count; ++i) {
      CachedPlanWatch::Flight flight;
      flight.Add(std::to_string(i), /*earlier_runs=*/5);
      watch_.Judge(flight, {.at = now_, .taken = 100us});
    }
  }

 private:
  const std::string sql_ = "SELECT 1 FROM jobs WHERE state = $1";
  CachedPlanWatch watch_;
  TimePoint now_;
};

TEST_F(CachedPlanWatchTest, OneSlowRunBarsAStatementThatHasSavedLess) {
  RunQuickly(3000);
  Run(100200us);
  EXPECT_EQ(RunsUntilPrepared(), 20'000);
}

TEST_F(CachedPlanWatchTest, AStallOfEveryConnectionDoesNotBarABusyStatement) {
  RunQuickly(10'000);
  Run(200ms, /*connections=*/10);
  EXPECT_FALSE(barred());
}

TEST_F(CachedPlanWatchTest, ABadPlanIsBorneForHalfASecondAtMost) {
  RunQuickly(200'000);
  int slow_runs = 0;
  for (; !barred() && slow_runs < 100; ++slow_runs) Run(110ms);
  EXPECT_EQ(slow_runs, 5);
}

TEST_F(CachedPlanWatchTest, ALockTimeoutAlwaysBars) {
  RunQuickly(100'000);
  Run(2ms, /*connections=*/1, /*blocked=*/true);
  EXPECT_EQ(RunsUntilPrepared(), 200);
}

TEST_F(CachedPlanWatchTest, ABarOutlastsManyOtherStatements) {
  Run(50ms);
  RunOthers(30'000);
  EXPECT_TRUE(barred());
}

}  // namespace
}  // namespace pgkeel
