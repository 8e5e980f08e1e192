// The outcome of a call, from how far it came.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "server/exchange/progress.h"

namespace pgkeel {
namespace {

Progress Flown(std::uint32_t statements) {
  Progress progress;
  progress.Sent(statements - 1, /*standalone=*/false);
  progress.CommitSent(statements - 1);
  return progress;
}

v1::Outcome AfterError(const Progress::Error& error, std::uint32_t first = 0,
                       std::uint32_t end = 3) {
  Progress progress = Flown(3);
  progress.Failed(error);
  return progress.OutcomeOf(first, end);
}

TEST(ProgressTest, SilenceIsUnknownOnlyOnceTheCommitWasSent) {
  Progress progress;
  EXPECT_EQ(progress.OutcomeOf(0, 1), v1::OUTCOME_NOT_EXECUTED);
  progress.Sent(0, false);
  EXPECT_EQ(progress.OutcomeOf(0, 1), v1::OUTCOME_ROLLED_BACK);
  progress.CommitSent(0);
  EXPECT_EQ(progress.OutcomeOf(0, 1), v1::OUTCOME_UNKNOWN);
  progress.Committed(0, /*replicated=*/true);
  EXPECT_EQ(progress.OutcomeOf(0, 1), v1::OUTCOME_COMMITTED);
}

TEST(ProgressTest, AnErrorSettlesEverythingButAFatalCommit) {
  EXPECT_EQ(AfterError({{Purpose::kSetup, 0}, true}), v1::OUTCOME_NOT_EXECUTED);
  EXPECT_EQ(AfterError({{Purpose::kStatement, 1}, true}), v1::OUTCOME_ROLLED_BACK);
  EXPECT_EQ(AfterError({{Purpose::kDescribe, 1}}), v1::OUTCOME_ROLLED_BACK);
  EXPECT_EQ(AfterError({{Purpose::kCommit, 2}}), v1::OUTCOME_ROLLED_BACK);
  EXPECT_EQ(AfterError({{Purpose::kCommit, 2}, true}), v1::OUTCOME_UNKNOWN);
  EXPECT_EQ(AfterError({{Purpose::kCommit, 1}, true}, 2, 3), v1::OUTCOME_NOT_EXECUTED);
}

TEST(ProgressTest, WhatWasSkippedIsForgottenOnResuming) {
  Progress progress = Flown(3);
  progress.Committed(0, true);
  progress.Failed({{Purpose::kStatement, 1}});
  progress.ResumeAt(2);
  EXPECT_EQ(progress.OutcomeOf(2, 3), v1::OUTCOME_NOT_EXECUTED);
}

}  // namespace
}  // namespace pgkeel
