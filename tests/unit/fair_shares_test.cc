// How callers and their logins share the pool, in simulated time.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "tests/unit/simulated_pool.h"

namespace pgkeel {
namespace {

class FairSharesTest : public SimulatedPoolTest {
 protected:
  FairSharesTest() { config_.pool = {.min_size = 4, .max_size = 4}; }

  const Traffic& Flood(const std::string& caller, Duration holds = 200ms, int threads = 20,
                       Duration from = 1s) {
    return AddTraffic({.arrives = from, .holds = holds, .caller = caller}, threads, 1min);
  }
  static double HeldRatio(const Traffic& a, const Traffic& b) {
    return std::chrono::duration<double>(a.held) / b.held;
  }
};

TEST_F(FairSharesTest, BesideTwoFloodsAThirdCallerWaitsForOneStatement) {
  Flood("a");
  Flood("b");
  std::vector<const Visit*> visits;
  for (int i = 0; i < 100; ++i)
    visits.push_back(&Add({.arrives = 2s + i * 517ms, .holds = 1ms, .caller = "c"}));

  Run(2min);

  for (int i = 0; i < 100; ++i) EXPECT_LE(visits[i]->granted.value_or(1h), 2200ms + i * 517ms) << i;
}

TEST_F(FairSharesTest, HeldTimeFollowsTheWeights) {
  List("a", {.weight = 2});
  const Traffic& a = Flood("a");
  const Traffic& b = Flood("b");

  Run(2min);

  EXPECT_NEAR(HeldRatio(a, b), 2, 0.3);
}

TEST_F(FairSharesTest, ConnectionsSeldomChangeHandsBetweenShortStatements) {
  List("a", {.weight = 2});
  config_.pool.max_queries = 1'000'000;
  const Traffic& a = AddTraffic({.arrives = 1s, .holds = 700us, .caller = "a"}, 20, 6s);
  const Traffic& b = AddTraffic({.arrives = 1s, .holds = 500us, .caller = "b"}, 20, 6s);
  const Traffic& rare = AddTraffic({.arrives = 5s, .holds = 500us, .caller = "c"}, 1, 5001ms);

  Run(7s);

  EXPECT_LT(a.takeovers + b.takeovers, (a.calls + b.calls) / 20);
  EXPECT_NEAR(HeldRatio(a, b), 2, 0.2);
  EXPECT_LT(std::max(a.longest_wait, b.longest_wait), 40ms);
  EXPECT_LE(rare.longest_wait, 700us);
}

TEST_F(FairSharesTest, NobodyGoesAheadOfALoginThatHasNoConnection) {
  List("x", {.login = "x"});
  config_.pool.max_queries = 1'000'000;
  // So b always has waiters in front, and a has the last connection in turns that pass them.
  List("b", {.max_connections = 3, .weight = 100});
  AddTraffic({.arrives = 1s, .holds = 200ms, .caller = "b"}, 20, 5s);
  AddTraffic({.arrives = 1s, .holds = 700us, .caller = "a"}, 20, 5s);
  std::vector<const Visit*> visits;
  for (int i = 0; i < 3; ++i)
    visits.push_back(&Add({.arrives = 2s + i * 1s, .holds = 1ms, .caller = "x"}));

  Run(6s);

  // One statement, and the opening of its own.
  for (int i = 0; i < 3; ++i) EXPECT_LE(visits[i]->granted.value_or(1h), 2011ms + i * 1s) << i;
}

TEST_F(FairSharesTest, ACallerGetsBackTheIdleConnectionThatItHad) {
  const Visit& first = Add({.arrives = 1s, .caller = "a"});
  Add({.arrives = 1001ms, .caller = "b"});
  const Visit& again = Add({.arrives = 1100ms, .caller = "a"});

  Run(2s);

  EXPECT_EQ(again.connection, first.connection);
}

TEST_F(FairSharesTest, NeitherLongStatementsNorManyWaitersWinMoreTime) {
  const Traffic& a = Flood("a", 200ms, 10);
  const Traffic& b = Flood("b", 5ms, 4);
  const Traffic& c = Flood("c", 20ms, 100);

  Run(2min);

  EXPECT_NEAR(HeldRatio(a, b), 1, 0.15);
  EXPECT_NEAR(HeldRatio(c, b), 1, 0.15);
}

TEST_F(FairSharesTest, TimeAloneOnThePoolIsNotHeldAgainstACaller) {
  const Traffic& early = Flood("a", 50ms, 8);
  const Traffic& late = Flood("b", 50ms, 8, 50s);

  Run(2min);

  EXPECT_LT(early.longest_wait, 1s);
  EXPECT_NEAR(std::chrono::duration<double>(late.held).count(), 20, 3);
}

TEST_F(FairSharesTest, ALoneCallerGetsTheWholePoolLessTheReserves) {
  config_.pool = {.min_size = 2, .max_size = 10};
  List("reserved", {.reserved_connections = 2});
  const Traffic& lone = Flood("a");
  const Visit& first = Add({.arrives = 30s, .holds = 1s, .caller = "reserved"});
  const Visit& second = Add({.arrives = 30s, .holds = 1s, .caller = "reserved"});

  Run(2min);

  EXPECT_EQ(lone.most_held, 8);
  EXPECT_LE(first.granted.value_or(1h), 30s + 10ms);
  EXPECT_LE(second.granted.value_or(1h), 30s + 10ms);
}

TEST_F(FairSharesTest, ACapHoldsOnAnIdlePoolAndHoldsNobodyElseUp) {
  List("a", {.max_connections = 2});
  const Traffic& capped = Flood("a");
  const Visit& other = Add({.arrives = 30s, .caller = "b"});

  Run(2min);

  EXPECT_EQ(capped.most_held, 2);
  EXPECT_LE(other.granted.value_or(1h), 30s + 1ms);
}

TEST_F(FairSharesTest, ACallerThatFillsTheQueueLosesItsOwnPlaces) {
  config_.pool.max_waiters = 10;
  const Traffic& flood = Flood("a", 200ms, 50);
  const Traffic& modest = Flood("b", 10ms, 3, 2s);

  Run(2min);

  EXPECT_GT(flood.refusals, 0);
  EXPECT_EQ(modest.refusals, 0);
  EXPECT_GT(modest.calls, 1000);
}

TEST_F(FairSharesTest, TwentyLoginsOnTenConnectionsAllGetTheirTurnWithoutThrashing) {
  config_.pool = {.min_size = 2, .max_size = 10};
  std::vector<const Traffic*> all;
  for (int i = 0; i < 20; ++i) {
    const std::string name = "service" + std::to_string(i);
    List(name, {.login = name});
    all.push_back(&AddTraffic({.arrives = 1s, .holds = 5ms, .caller = name}, 2, 20s));
  }

  Run(30s);

  int calls = 0;
  for (const Traffic* traffic : all) {
    calls += traffic->calls;
    EXPECT_EQ(traffic->refusals, 0);
    EXPECT_LT(traffic->longest_wait, 2s);
    EXPECT_NEAR(HeldRatio(*traffic, *all[0]), 1, 0.25);
  }
  EXPECT_GT(calls, 30'000);  // of the 38,000 that the pool has time for
  EXPECT_LT(database_.attempts.size() * 1000 / calls, 20U);
}

TEST_F(FairSharesTest, AnIdleConnectionMakesRoomForAnotherLoginAtOnce) {
  List("a", {.login = "a"});
  List("b", {.login = "b"});
  AddTraffic({.arrives = 1s, .holds = 100ms, .caller = "a"}, 4, 5s);
  const Traffic& next = Flood("b", 100ms, 4, 10s);

  Run(2min);

  EXPECT_EQ(next.most_held, 4);
  EXPECT_LE(next.longest_wait, 20ms);
}

TEST_F(FairSharesTest, WeightsHoldBetweenLoginsToo) {
  config_.pool = {.min_size = 2, .max_size = 6};
  List("a", {.login = "a", .weight = 2});
  List("b", {.login = "b"});
  const Traffic& a = Flood("a");
  const Traffic& b = Flood("b");

  Run(2min);

  EXPECT_NEAR(HeldRatio(a, b), 2, 0.3);
}

TEST_F(FairSharesTest, AReserveIsThereForALoginWhateverTheOthersDo) {
  List("a", {.login = "a", .reserved_connections = 1});
  List("b", {.login = "b"});
  Flood("b", 5s, 8);
  const Visit& first = Add({.arrives = 12s, .caller = "a"});
  const Visit& later = Add({.arrives = 42s, .caller = "a"});

  Run(2min);

  EXPECT_LE(first.granted.value_or(1h), 12s + 10ms);
  EXPECT_LE(later.granted.value_or(1h), 42s + 1ms);
}

}  // namespace
}  // namespace pgkeel
