#include "client/command/operate/statement_totals.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <chrono>
#include <string>
#include <vector>

#include "client/command/operate/top_view.h"

namespace pgkeel::test {
namespace {

using command::MergeStatements;
using command::StatementRates;

struct ShapeTotals {
  std::string fingerprint;
  int count;
  int seconds;
};

command::StatementSample SampleAt(int second, const std::vector<ShapeTotals>& shapes,
                                  int omitted = 0) {
  command::StatementSample sample;
  sample.taken += std::chrono::seconds(second);
  sample.listed.set_omitted(omitted);
  for (const ShapeTotals& shape : shapes) {
    v1::StatementReport& report = *sample.listed.add_statements();
    report.set_fingerprint(shape.fingerprint);
    report.set_count(shape.count);
    report.mutable_total_time()->set_seconds(shape.seconds);
    report.mutable_max_time()->set_seconds(shape.seconds);
  }
  return sample;
}

TEST(StatementTotals, ReplicasAreAddedUpByFingerprint) {
  const auto merged = MergeStatements(
      {{"a", SampleAt(0, {{"x", 1, 5}, {"y", 2, 4}})}, {"b", SampleAt(0, {{"y", 3, 2}})}}, {});
  ASSERT_EQ(merged.size(), 2);
  EXPECT_EQ(merged[0].fingerprint, "y");
  EXPECT_THAT(merged[0].replicas, testing::ElementsAre("a", "b"));
  EXPECT_EQ(merged[0].count, 5);
  EXPECT_EQ(merged[0].total_seconds, 6);
  EXPECT_EQ(merged[0].max_seconds, 4);
  EXPECT_FALSE(merged[0].rates.has_value());
}

TEST(StatementTotals, WhatIsBusyNowComesFirst) {
  const auto merged = MergeStatements({{"a", SampleAt(2, {{"old", 9, 900}, {"new", 8, 1}})}},
                                      {{"a", SampleAt(0, {{"old", 9, 900}})}});
  EXPECT_EQ(merged.at(0).fingerprint, "new");
  EXPECT_EQ(merged.at(0).rates.value_or(StatementRates()).count, 4);
  EXPECT_EQ(merged.at(0).rates.value_or(StatementRates()).seconds, 0.5);
}

TEST(StatementTotals, ARestartANewReplicaOrAFullAnswerCausesNoJump) {
  const auto merged = MergeStatements({{"steady", SampleAt(2, {{"x", 120, 9}})},
                                       {"restarted", SampleAt(2, {{"x", 2, 1}})},
                                       {"new", SampleAt(2, {{"x", 5000, 9}})},
                                       {"full", SampleAt(2, {{"x", 5000, 9}})}},
                                      {{"steady", SampleAt(0, {{"x", 100, 9}})},
                                       {"restarted", SampleAt(0, {{"x", 700, 9}})},
                                       {"gone", SampleAt(0, {{"x", 900, 9}})},
                                       {"full", SampleAt(0, {}, 1)}});
  EXPECT_EQ(merged.at(0).rates.value_or(StatementRates()).count, 11);
}

TEST(TopScreen, BothTablesFitHoweverLongTheyAre) {
  const command::TopSample sample{.replicas = {{"a", command::ReplicaActivity()}},
                                  .statements = std::vector<command::StatementTotal>(100),
                                  .calls = std::vector<command::ReplicaCall>(100)};
  const std::string screen = command::TopScreen(sample, 0, {.columns = 80, .rows = 21});
  EXPECT_EQ(std::ranges::count(screen, '\n'), 21);
  EXPECT_THAT(screen, testing::HasSubstr("Calls: the first 6 of 100"));
  EXPECT_THAT(command::TopScreen(sample, 0, {.columns = 1, .rows = 1}),
              testing::HasSubstr("Statements: the first 0 of 100"));
}

}  // namespace
}  // namespace pgkeel::test
