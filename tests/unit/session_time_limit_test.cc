#include "server/exchange/session_time_limit.h"

#include <gtest/gtest.h>

namespace pgkeel {
namespace {

TEST(SessionTimeLimitTest, AValueThatARollbackBringsBackStandsForTheOwnLimitOfItsTime) {
  SessionTimeLimit limit(30001ms);
  const Duration before = limit.Choose(899ms, 0s);
  const Duration after = limit.Choose(899ms, 5s);

  EXPECT_EQ(limit.OwnLimit(before), 0s);
  EXPECT_EQ(limit.OwnLimit(after), 5s);
}

TEST(SessionTimeLimitTest, RoundValuesAreAlwaysTheSessions) {
  SessionTimeLimit limit(30001ms);
  limit.Choose(900ms, 0s);

  EXPECT_EQ(limit.OwnLimit(900ms), 900ms);
  EXPECT_EQ(limit.OwnLimit(30s), 30s);
  EXPECT_EQ(limit.OwnLimit(30001ms), 0s);
  EXPECT_EQ(limit.Choose(10s, 900ms), 900ms);
}

}  // namespace
}  // namespace pgkeel
