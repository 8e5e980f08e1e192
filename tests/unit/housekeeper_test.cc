// The Housekeeper on a real pool, with time passed in.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <optional>

#include "server/pool/pool_manager.h"
#include "tests/support/cluster.h"

namespace pgkeel {
namespace {

Task<> HoldALeaseForEver(Loop& loop, const Config& config, PoolManager& pools, SharedStats& stats,
                         Log& log) {
  const std::optional<std::string> error = co_await pools.Start();
  EXPECT_EQ(error, std::nullopt);
  Call call(loop, {}, Clock::now(), std::nullopt);
  const BudgetRequest request{.start = Clock::now(), .timeout = 20s};
  const Budget budget(config.time, request);
  const LeaseTerms terms;
  {
    Fallible<Lease> orphan = co_await pools.queue().Acquire(call, budget, terms);
    Housekeeper housekeeper(config.pool, pools.pool(), pools.queue(), stats, log);
    housekeeper.Advance(budget.end());
    EXPECT_EQ(pools.pool().size(), 1);

    housekeeper.Advance(budget.end() + 1min);

    EXPECT_TRUE(orphan->connection().pipeline().breakage());
    Fallible<Lease> next = co_await pools.queue().Acquire(call, budget, terms);
    EXPECT_TRUE(next.ok());
  }
  pools.BeginShutdown("the test is over");
  co_await pools.Close(Clock::now());
}

TEST(HousekeeperTest, AnOrphanedLeaseIsReportedAndReclaimed) {
  Config config{.pool = {.min_size = 1, .max_size = 1}, .log = {.level = LogLevel::kError}};
  config.database.parameters = {{"host", "127.0.0.1"},
                                {"port", std::to_string(test::Cluster::Shared().port())},
                                {"user", "postgres"}};
  Log log(config.log);
  SharedStats stats;
  Loop loop;
  Workers workers(loop, 4);
  PoolManager pools(loop, workers, config, stats, log);

  loop.Run(HoldALeaseForEver(loop, config, pools, stats, log));

  const PoolFigures pool = stats.Read().pool;
  EXPECT_EQ(pool.leaks, 1U);
  EXPECT_EQ(pool.closed.at(static_cast<int>(CloseReason::kOrphaned)), 1U);
  EXPECT_EQ(pool.releases, pool.acquisitions.count);
}

}  // namespace
}  // namespace pgkeel
