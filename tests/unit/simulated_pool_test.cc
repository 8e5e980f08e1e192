// The pool's queue, backoff and recycling, over minutes that take no time.
#include "tests/unit/simulated_pool.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <vector>

namespace pgkeel {
namespace {

using testing::HasSubstr;

testing::Matcher<Duration> IsFromTo(Duration least, Duration most) {
  return testing::AllOf(testing::Ge(least), testing::Le(most));
}

TEST_F(SimulatedPoolTest, WaitersAreServedInOrderOfArrival) {
  config_.pool = {.min_size = 2, .max_size = 2};
  std::vector<const Visit*> visits;
  for (int i = 0; i < 10; ++i) visits.push_back(&Add({.arrives = 1s + i * 1ms, .holds = 100ms}));

  Run(1min);

  for (int i = 0; i < 10; ++i) EXPECT_EQ(visits[i]->granted, 1s + i / 2 * 100ms + i % 2 * 1ms) << i;
}

TEST_F(SimulatedPoolTest, ThePoolGrowsOnDemandAndShrinksBackOneASecond) {
  std::vector<const Visit*> visits;
  for (int i = 0; i < 6; ++i) visits.push_back(&Add({.arrives = 1s, .holds = 1s}));

  Run(2min);

  EXPECT_EQ(visits.back()->granted, 1s + 10ms);
  EXPECT_EQ(database_.attempts.size(), 6U);
  ASSERT_EQ(database_.closes.size(), 4U);
  for (int i = 0; i < 4; ++i) EXPECT_EQ(Elapsed(database_.closes[i]), 62s + i * 1s) << i;
}

TEST_F(SimulatedPoolTest, AWaitEndsAtTheBudgetOrAtPoolTimeout) {
  config_.pool = {.min_size = 1, .max_size = 1};
  Add({.arrives = 1s, .holds = 1min, .timeout = 2min});
  const Visit& hasty = Add({.arrives = 2s, .timeout = 1s});
  const Visit& patient = Add({.arrives = 2s, .timeout = 2min});

  Run(2min);

  EXPECT_EQ(hasty.ended, 2900ms);
  EXPECT_EQ(patient.ended, 32s);
  EXPECT_THAT(patient.failure.message(), HasSubstr("POOL_TIMEOUT"));
}

TEST_F(SimulatedPoolTest, AFullQueueTurnsAwayTheNewestOfItsMostNumerousKind) {
  config_.pool = {.min_size = 1, .max_size = 1, .max_waiters = 4};
  Add({.arrives = 1s, .holds = 5s});
  std::vector<const Visit*> sessions;
  for (int i = 0; i < 5; ++i)
    sessions.push_back(&Add({.arrives = 2s + i * 1ms, .kind = LeaseKind::kSession}));
  const Visit& query = Add({.arrives = 3s});

  Run(1min);

  EXPECT_EQ(sessions[4]->ended, 2004ms);
  EXPECT_EQ(sessions[3]->ended, 3s);
  EXPECT_THAT(sessions[3]->failure.message(), HasSubstr("The queue is full"));
  EXPECT_TRUE(sessions[2]->granted);
  EXPECT_TRUE(query.granted);
}

TEST_F(SimulatedPoolTest, ABorrowedConnectionIsTakenBackAfterHalfASecondAndOnlyIfNeeded) {
  config_.pool = {.min_size = 2, .max_size = 2};
  Add({.arrives = 1s, .holds = 20s, .kind = LeaseKind::kSession});
  const Visit& quick = Add({.arrives = 2s, .holds = 400ms, .kind = LeaseKind::kStep});
  const Visit& behind_quick = Add({.arrives = 2001ms});
  const Visit& unnoticed = Add({.arrives = 3s, .holds = 2s, .kind = LeaseKind::kStep});
  const Visit& slow = Add({.arrives = 6s, .holds = 10s, .kind = LeaseKind::kStep});
  const Visit& behind_slow = Add({.arrives = 6001ms});

  Run(1min);

  EXPECT_EQ(quick.ended, 2400ms);
  EXPECT_EQ(behind_quick.granted, 2400ms);
  EXPECT_EQ(unnoticed.ended, 5s);
  EXPECT_EQ(slow.failure.code(), v1::FAILURE_CODE_POOL_EXHAUSTED);
  EXPECT_EQ(behind_slow.granted, 6500ms);
}

TEST_F(SimulatedPoolTest, ReconnectsBackOffToSixteenSecondsWithJitter) {
  config_.pool.min_size = 1;
  config_.database.required_at_start = false;
  database_.limit = 0;

  Run(2min);

  ASSERT_GE(database_.attempts.size(), 9U);
  for (int i = 1; i < 9; ++i) {
    const Duration nominal = std::min(1 << (i - 1), 16) * 1s;
    EXPECT_THAT(database_.attempts[i] - database_.attempts[i - 1] - 10ms,
                IsFromTo(nominal * 4 / 5, nominal))
        << i;
  }
}

TEST_F(SimulatedPoolTest, ACallerCutsTheBackoffShort) {
  config_.pool.min_size = 1;
  config_.database.required_at_start = false;
  database_.limit = 0;
  At(100s, [&] { database_.limit = 10; });
  const Visit& refused = Add({.arrives = 99s});
  Add({.arrives = 100s + 1ms});
  const Visit& served = Add({.arrives = 100s + 300ms});

  Run(2min);

  EXPECT_FALSE(refused.granted);
  EXPECT_LE(refused.ended, 99s + 10ms);
  EXPECT_EQ(served.granted, 100s + 300ms);
}

TEST_F(SimulatedPoolTest, OldConnectionsAreReplacedOneAtATime) {
  config_.pool = {.min_size = 5, .max_size = 5};

  Run(310s);

  ASSERT_EQ(database_.closes.size(), 5U);
  EXPECT_EQ(Closed(CloseReason::kLifetime), 5U);
  EXPECT_EQ(database_.least_open, 4);
  for (int i = 0; i < 5; ++i) EXPECT_THAT(Elapsed(database_.closes[i]), IsFromTo(240s, 305s));
  for (int i = 1; i < 5; ++i) EXPECT_GE(database_.closes[i] - database_.closes[i - 1], 1s);
}

TEST_F(SimulatedPoolTest, ABusyConnectionOutlivesItsAgeUntilItIsReturned) {
  config_.pool = {.min_size = 1, .max_size = 1};
  Add({.arrives = 200s, .holds = 200s, .timeout = 10min});

  Run(410s);

  ASSERT_EQ(database_.closes.size(), 1U);
  EXPECT_EQ(std::chrono::floor<std::chrono::seconds>(Elapsed(database_.closes[0])), 400s);
}

TEST_F(SimulatedPoolTest, TheLastConnectionWaitsForItsSuccessor) {
  config_.pool.min_size = 1;
  At(1s, [&] { database_.limit = 0; });
  const Visit& meanwhile = Add({.arrives = 20min});
  At(21min, [&] { database_.limit = 10; });

  Run(22min);

  EXPECT_TRUE(meanwhile.granted);
  EXPECT_EQ(database_.least_open, 1);
  ASSERT_EQ(database_.closes.size(), 1U);
  EXPECT_THAT(Elapsed(database_.closes[0]), IsFromTo(21min, 21min + 17s));
}

TEST_F(SimulatedPoolTest, AConnectionThatWasOpeningWhenThePoolWasOutdatedIsNotLent) {
  config_.pool = {.min_size = 2, .max_size = 2};
  Add({.arrives = 5s, .holds = 6ms, .outdates_every = 5ms});
  const Visit& after = Add({.arrives = 5006ms});

  Run(6s);

  EXPECT_GE(after.granted, 5015ms);
}

TEST_F(SimulatedPoolTest, ASessionThatKeepsOutdatingThePoolKeepsNobodyOutForLong) {
  config_.pool = {.min_size = 2, .max_size = 2};
  Add({.arrives = 1s, .holds = 10s, .kind = LeaseKind::kSession, .outdates_every = 3ms});
  const Traffic& others = AddTraffic({.arrives = 1001ms, .holds = 1ms}, 1, 10s);

  Run(12s);

  EXPECT_EQ(others.refusals, 0);
  EXPECT_LT(others.longest_wait, 1100ms);
  EXPECT_LE(others.calls, static_cast<int>(database_.attempts.size()));
}

TEST_F(SimulatedPoolTest, AShortageCostsAtMostOneMoreConnection) {
  config_.pool = {.min_size = 5, .max_size = 5};
  At(1s, [&] { database_.limit = 0; });

  Run(1h);

  EXPECT_EQ(database_.least_open, 3);
}

TEST_F(SimulatedPoolTest, AnOrphanedLeaseIsReportedAndReclaimed) {
  config_.pool = {.min_size = 1, .max_size = 1};
  const Visit& orphan = Add({.arrives = 1s, .holds = 2min, .timeout = 40s});
  const Visit& next = Add({.arrives = 30s});

  Run(3min);

  EXPECT_EQ(next.granted, 41s + kOrphanGrace + 10ms);
  EXPECT_NE(next.connection, orphan.connection);
  EXPECT_EQ(Closed(CloseReason::kOrphaned), 1U);
  const PoolFigures pool = stats_.Read().pool;
  EXPECT_EQ(pool.leaks, 1U);
  EXPECT_EQ(pool.releases, pool.acquisitions.count);
}

}  // namespace
}  // namespace pgkeel
