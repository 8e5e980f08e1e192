// Seeded sequences of steps, by more sessions than the pool has connections.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <memory>
#include <string>
#include <tuple>
#include <vector>

#include "absl/strings/str_cat.h"
#include "tests/differential/step_dealer.h"
#include "tests/differential/twin_session_test.h"
#include "tests/support/admin_calls.h"
#include "tests/support/knobs.h"
#include "tests/support/pool_watch.h"

namespace pgkeel::test {
namespace {

constexpr int kSessionTurns = 500;
constexpr int kInterleavedSessions = 6;
constexpr int kInterleavedPool = 4;

class DifferentialSessionSequenceTest
    : public TwinSessionTest,
      public testing::WithParamInterface<std::tuple<int, v1::Pinning>> {};

TEST_P(DifferentialSessionSequenceTest, InterleavedSessionsAreAsSeparateConnections) {
  const int seed = FirstSeed() + std::get<int>(GetParam());
  const v1::Pinning pinning = std::get<v1::Pinning>(GetParam());
  Start(FixedPool(kInterleavedPool));
  StepDealer dealer(seed);
  std::string story = absl::StrCat("With PGKEEL_TEST_SEED=", seed, ", the first sequence is:\n");
  std::vector<std::unique_ptr<Pair>> pairs(kInterleavedSessions);
  const auto holders = [&] {
    return static_cast<int>(std::ranges::count_if(
        pairs, [](const auto& pair) { return pair != nullptr && pair->last.HoldsAConnection(); }));
  };
  int successes = 0;
  int carried = 0;
  int session = 0;

  for (int turn = 0; turn < kSessionTurns; ++turn) {
    if (dealer.Below(3) == 0) session = dealer.Below(kInterleavedSessions);
    std::unique_ptr<Pair>& pair = pairs[session];
    if (pair != nullptr && dealer.Below(40) == 0) {
      ASSERT_THAT(pair->pgkeel.Close(), Succeeds()) << story;
      pair.reset();
      ASSERT_TRUE(ComesToLend(server(), holders())) << story;
    }
    if (pair == nullptr) {
      const CallSettings settings = dealer.Settings();
      absl::StrAppend(&story, session, ": opens with ", testing::PrintToString(settings), "\n");
      pair = std::make_unique<Pair>(*this, settings, pinning);
    }
    const bool may_hold = pair->last.HoldsAConnection() || holders() < kInterleavedPool - 1;
    if (!may_hold && pinning == v1::PINNING_ALWAYS) {
      --turn;
      continue;
    }
    const SessionStep step =
        may_hold ? dealer.Next(session, pair->last.transaction) : dealer.Fleeting(session);
    absl::StrAppend(&story, session, ": ", absl::StrReplaceAll(Describe(step), {{"1, 2,", ""}}));
    ASSERT_TRUE(StepAgrees(*pair, step)) << story;
    if (pair->last.ok()) ++successes;
    if (pair->last.carried && !pair->last.pinned) ++carried;
    // Sessions that hold nothing take whichever connection was used last. After this, they find
    // one that no session has had.
    if (dealer.Below(25) == 0) {
      ASSERT_THAT(ResetPool(server()), Succeeds());
    }
  }

  pairs.clear();
  ASSERT_TRUE(ComesToLend(server(), 0));
  EXPECT_TRUE(TablesAgree()) << story;
  EXPECT_GT(successes, kSessionTurns / 2) << story;
  EXPECT_GT(errors_.size(), 5U) << story;
  EXPECT_EQ(carried > 0, pinning == v1::PINNING_WHEN_NEEDED) << story;
}

INSTANTIATE_TEST_SUITE_P(Seeds, DifferentialSessionSequenceTest,
                         testing::Combine(testing::Range(0, 2),
                                          testing::Values(v1::PINNING_STICKY,
                                                          v1::PINNING_WHEN_NEEDED,
                                                          v1::PINNING_ALWAYS)));

}  // namespace
}  // namespace pgkeel::test
