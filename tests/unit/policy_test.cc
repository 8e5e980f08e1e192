// Budgets, the breaker, the lifecycle and the schedules, with time passed in.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <set>

#include "server/policy/breaker.h"
#include "server/policy/budget.h"
#include "server/policy/failure.h"
#include "server/policy/lifecycle.h"
#include "server/policy/schedule.h"

namespace pgkeel {
namespace {

using Limit = Budget::Limit;
using Admission = Breaker::Admission;

constexpr TimePoint kStart = TimePoint() + 1000h;
constexpr auto kClosed = v1::CIRCUIT_STATE_CLOSED;
constexpr auto kOpen = v1::CIRCUIT_STATE_OPEN;
constexpr auto kHalfOpen = v1::CIRCUIT_STATE_HALF_OPEN;
constexpr auto kHealthy = v1::LIFECYCLE_STATE_HEALTHY;
constexpr auto kDegraded = v1::LIFECYCLE_STATE_DEGRADED;
constexpr auto kUnhealthy = v1::LIFECYCLE_STATE_UNHEALTHY;
constexpr auto kRecovering = v1::LIFECYCLE_STATE_RECOVERING;

TEST(BudgetTest, TheSmallestLimitThatAppliesWins) {
  const auto expect = [](BudgetRequest request, Duration total, Limit limit) {
    request.start = kStart;
    request.adaptive = 10s;
    const Budget budget({}, request);
    EXPECT_EQ(budget.end() - kStart, total);
    EXPECT_EQ(budget.limit(), limit);
  };
  expect({}, 10s, Limit::kAdaptive);
  expect({.deadline = kStart + 20s}, 20s, Limit::kDeadline);
  expect({.deadline = kStart + 3s, .timeout = 4s}, 3s, Limit::kDeadline);
  expect({.deadline = kStart + 3s, .timeout = 2s}, 2s, Limit::kTimeout);
  expect({.deadline = kStart + 1h, .timeout = 1min}, 30s, Limit::kMaximum);
  expect({.deadline = kStart - 1s}, 0s, Limit::kDeadline);
  expect({.long_lived = true}, 10min, Limit::kStreamMaximum);
  expect({.timeout = 5min, .long_lived = true}, 5min, Limit::kTimeout);
}

TEST(BudgetTest, TheMarginIsATenthWithinItsBounds) {
  const std::vector<std::pair<Duration, Duration>> cases = {
      {4ms, 2ms}, {20ms, 5ms}, {800ms, 80ms}, {3s, 250ms}, {30s, 250ms}};
  for (const auto& [total, margin] : cases) {
    const Budget budget({}, {.start = kStart, .timeout = total});
    EXPECT_EQ(budget.end() - budget.stop(), margin);
    // PostgreSQL's timeout, then our cancel, then our answer, then the caller's deadline.
    EXPECT_LT(budget.stop(), budget.cancel());
    EXPECT_LT(budget.cancel(), budget.answer());
    EXPECT_LT(budget.answer(), budget.end());
  }
}

TEST(BudgetTest, StatementTimeoutIsWhatIsLeftAndNeverZero) {
  const Budget budget({}, {.start = kStart, .timeout = 3s});
  EXPECT_EQ(budget.StatementTimeout(kStart + 1s), 1750ms);
  EXPECT_EQ(budget.StatementTimeout(budget.stop() - 1us), 1ms);
  EXPECT_EQ(budget.StatementTimeout(kStart + 1h), 1ms);
}

TEST(AdaptiveLimitTest, FactorsMultiplyWithinTheClamp) {
  EXPECT_EQ(AdaptiveLimit({}, {}, false), 10s);
  EXPECT_EQ(AdaptiveLimit({}, {.several_tables = true}, false), 15s);
  EXPECT_EQ(AdaptiveLimit({}, {.subquery = true}, false), 20s);
  EXPECT_EQ(AdaptiveLimit({}, {.grouped = true, .many_rows = true}, false), 22500ms);
  EXPECT_EQ(AdaptiveLimit({}, {.explain = true}, true), 15s);
  EXPECT_EQ(AdaptiveLimit({}, {.subquery = true, .explain = true}, false), 30s);
  EXPECT_EQ(AdaptiveLimit({.base_timeout = 3s}, {}, true), 2s);
  EXPECT_EQ(AdaptiveLimit({.adaptive = false}, {.subquery = true}, true), 10s);
}

TEST(FailureRulesTest, OnlyAHarmlessRepeatIsRetryable) {
  const auto retryable = [](v1::Outcome outcome, bool repeatable) {
    Failure failure = Transient(v1::FAILURE_CODE_TIMEOUT, "m", "s", 1s);
    SetOutcome(failure, outcome, repeatable);
    EXPECT_EQ(failure.has_retry_after(), failure.retryable());
    return failure.retryable();
  };
  EXPECT_TRUE(retryable(v1::OUTCOME_ROLLED_BACK, false));
  EXPECT_FALSE(retryable(v1::OUTCOME_UNKNOWN, false));
  EXPECT_FALSE(retryable(v1::OUTCOME_COMMITTED, false));
  EXPECT_TRUE(retryable(v1::OUTCOME_UNKNOWN, true));
}

Breaker OpenedBreaker() {
  Breaker breaker({});
  for (int i = 0; i < 5; ++i) breaker.RecordFailure(kStart);
  return breaker;
}

TEST(BreakerTest, OpensOnFiveFailuresInSixtySeconds) {
  Breaker breaker({});
  for (int i = 0; i < 5; ++i) {
    breaker.RecordFailure(kStart + i * 15s);
    breaker.RecordSuccess(kStart + i * 15s);
  }
  EXPECT_EQ(breaker.Admit(kStart + 60s), Admission::kAllowed);  // the first has just expired
  breaker.RecordFailure(kStart + 61s);
  EXPECT_EQ(breaker.Admit(kStart + 61s), Admission::kRefused);
}

TEST(BreakerTest, HalfOpensAfterThirtySecondsOrAProbe) {
  Breaker waited = OpenedBreaker();
  waited.RecordFailure(kStart + 10s);
  waited.RecordSuccess(kStart + 11s);
  EXPECT_EQ(waited.State(kStart + 30s - 1ns), kOpen);
  EXPECT_EQ(waited.State(kStart + 30s), kHalfOpen);

  Breaker probed = OpenedBreaker();
  probed.RecordProbeSuccess(kStart + 1s);
  EXPECT_EQ(probed.State(kStart + 1s), kHalfOpen);
}

TEST(BreakerTest, AdmitsOneTrialAtATimeAndClosesOnTwoSuccesses) {
  Breaker breaker = OpenedBreaker();
  const TimePoint now = kStart + 30s;
  EXPECT_EQ(breaker.Admit(now), Admission::kTrial);
  EXPECT_EQ(breaker.Admit(now), Admission::kRefused);
  breaker.EndTrial();
  breaker.RecordSuccess(now);
  EXPECT_EQ(breaker.Admit(now), Admission::kTrial);
  breaker.RecordProbeSuccess(now);
  EXPECT_EQ(breaker.State(now), kClosed);
  breaker.RecordFailure(now);
  EXPECT_EQ(breaker.State(now), kClosed);
}

TEST(BreakerTest, AFailedTrialOpensItAgain) {
  Breaker breaker = OpenedBreaker();
  breaker.RecordSuccess(kStart + 30s);
  breaker.RecordFailure(kStart + 31s);
  EXPECT_EQ(breaker.State(kStart + 60s), kOpen);
  breaker.RecordSuccess(kStart + 61s);
  EXPECT_EQ(breaker.State(kStart + 61s), kHalfOpen);
}

// With a minimum of 2. The first character is how many opened at the start; then S and s are
// successes with 2 and 1 open, F is a failure, and C and c are failed connects with 0 and 1 open.
v1::LifecycleState After(std::string_view events) {
  Lifecycle lifecycle({}, 2);
  lifecycle.Started(events.front() - '0', "cause");
  for (const char event : events.substr(1)) {
    if (event == 'S' || event == 's') lifecycle.Succeeded(event == 'S' ? 2 : 1);
    if (event == 'C' || event == 'c') lifecycle.ConnectFailed(event == 'C' ? 0 : 1, "cause");
    if (event == 'F') lifecycle.Failed("cause");
    if (event == 'X') lifecycle.ShutDown("signal");
    if (event == 'T') lifecycle.Terminate();
  }
  EXPECT_FALSE(lifecycle.reason().empty());
  return lifecycle.state();
}

TEST(LifecycleTest, FollowsItsTable) {
  const std::vector<std::pair<const char*, v1::LifecycleState>> cases = {
      {"2", kHealthy},
      {"1", kDegraded},
      {"0", kUnhealthy},
      {"2F", kDegraded},
      {"2c", kDegraded},
      {"2FF", kDegraded},
      {"2FFF", kUnhealthy},
      {"2FFSFF", kDegraded},
      {"2C", kUnhealthy},
      {"1C", kUnhealthy},
      {"1cccc", kDegraded},
      {"0s", kRecovering},
      {"0SS", kRecovering},
      {"0sSS", kHealthy},
      {"0sss", kRecovering},
      {"0sssS", kHealthy},
      {"2FSS", kDegraded},
      {"2FSSS", kHealthy},
      {"2FSSFSS", kDegraded},
      {"1ssss", kDegraded},
      {"0SF", kUnhealthy},
      {"0sC", kUnhealthy},
      {"0sc", kDegraded},
      {"0F", kUnhealthy},
      {"2XFFFC", v1::LIFECYCLE_STATE_SHUTTING_DOWN},
      {"0XSSS", v1::LIFECYCLE_STATE_SHUTTING_DOWN},
      {"2XTXS", v1::LIFECYCLE_STATE_TERMINATED}};
  for (const auto& [events, state] : cases) EXPECT_EQ(After(events), state) << events;
}

TEST(LifecycleTest, NothingButTheStartOrAShutdownEndsInitializing) {
  Lifecycle lifecycle({}, 2);
  lifecycle.ConnectFailed(0, "cause");
  lifecycle.Succeeded(2);
  EXPECT_EQ(lifecycle.state(), v1::LIFECYCLE_STATE_INITIALIZING);
  lifecycle.ShutDown("signal");
  lifecycle.Started(2, "");
  EXPECT_EQ(lifecycle.state(), v1::LIFECYCLE_STATE_SHUTTING_DOWN);
}

TEST(ScheduleTest, BackoffDoublesToSixteenSecondsWithJitter) {
  std::vector<Duration> delays;
  for (const int attempt : {1, 2, 3, 4, 5, 6, 1000000})
    delays.push_back(ReconnectDelay({}, attempt, 0));
  EXPECT_THAT(delays, testing::ElementsAre(1s, 2s, 4s, 8s, 16s, 16s, 16s));
  EXPECT_EQ(ReconnectDelay({}, 2, 0.5), 1800ms);
}

TEST(ScheduleTest, FiftyLifetimesSpreadOverAMinuteBelowTheLimit) {
  std::set<std::int64_t> seconds;
  for (int i = 0; i < 50; ++i) seconds.insert(ConnectionLifetime({}, i / 50.0) / 1s);
  EXPECT_EQ(seconds.size(), 50U);
  EXPECT_GE(*seconds.begin(), 240);
  EXPECT_LE(*seconds.rbegin(), 300);
}

TEST(ScheduleTest, PingsQuickenAsThingsWorsen) {
  EXPECT_EQ(PingInterval({}, {kHealthy, kClosed}), 30s);
  EXPECT_EQ(PingInterval({}, {kDegraded, kClosed}), 5s);
  EXPECT_EQ(PingInterval({}, {kRecovering, kClosed, 2}), 0s);
  EXPECT_EQ(PingInterval({}, {kRecovering, kClosed, 3}), 250ms);
  EXPECT_EQ(PingInterval({}, {kHealthy, kHalfOpen}), 0s);
  EXPECT_EQ(PingInterval({}, {kUnhealthy, kOpen, 0, false}), 5s);
  EXPECT_EQ(PingInterval({}, {kUnhealthy, kOpen, 0, true}), 250ms);
}

}  // namespace
}  // namespace pgkeel
