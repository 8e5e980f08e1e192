// The Keeper on a real pool, with time passed in.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <optional>

#include "server/pool/manager.h"
#include "tests/support/cluster.h"

namespace pgkeel {
namespace {

Task<> HoldALeaseForEver(Loop& loop, const Config& config, PoolManager& pools, Board& board,
                         Log& log) {
  const std::optional<std::string> error = co_await pools.Start();
  EXPECT_EQ(error, std::nullopt);
  Call call(loop, {}, Clock::now(), std::nullopt);
  const BudgetRequest request{.start = Clock::now(), .timeout = 20s};
  const Budget budget(config.time, request);
  const LeaseTerms terms;
  {
    Fallible<Lease> orphan = co_await pools.pool().Acquire(call, budget, terms);
    Keeper keeper(config.pool, pools.pool(), board, log);
    keeper.Advance(budget.end());
    EXPECT_EQ(pools.pool().size(), 1);

    keeper.Advance(budget.end() + 1min);

    EXPECT_TRUE(orphan->connection().pipeline().breakage());
    Fallible<Lease> next = co_await pools.pool().Acquire(call, budget, terms);
    EXPECT_TRUE(next.ok());
  }
  pools.BeginShutdown("the test is over");
  co_await pools.Close(Clock::now());
}

TEST(KeeperTest, AnOrphanedLeaseIsReportedAndReclaimed) {
  Config config{.pool = {.min_size = 1, .max_size = 1}, .log = {.level = LogLevel::kError}};
  config.database.parameters = {{"host", "127.0.0.1"},
                                {"port", std::to_string(test::Cluster::Shared().port())},
                                {"user", "postgres"}};
  Log log(config.log);
  Board board;
  Loop loop;
  Workers workers(loop, 4);
  PoolManager pools(loop, workers, config, board, log);

  loop.Run(HoldALeaseForEver(loop, config, pools, board, log));

  const PoolFigures pool = board.Read().pool;
  EXPECT_EQ(pool.leaks, 1U);
  EXPECT_EQ(pool.closed.at(static_cast<int>(CloseReason::kOrphaned)), 1U);
  EXPECT_EQ(pool.releases, pool.acquisitions.count);
}

}  // namespace
}  // namespace pgkeel
