#include "server/exchange/progress.h"

#include <algorithm>

namespace pgkeel {

void Progress::Sent(std::uint32_t statement, bool standalone) {
  sent_ = statement + 1;
  if (!standalone) return;
  standalone_ = statement;
  CommitSent(statement);
}

void Progress::Committed(std::uint32_t last, bool replicated) {
  committed_ = last + 1;
  standalone_.reset();
  if (!replicated) unreplicated_.insert(last);
}

void Progress::Failed(const Error& error) {
  error_ = error;
  // The caller hears of this error as its statement's, so the statement counts as sent.
  if (error.step.role == Role::kTrial || error.step.role == Role::kRecheck)
    sent_ = error.step.statement + 1;
}

void Progress::ResumeAt(std::uint32_t statement) {
  sent_ = std::min(sent_, statement);
  commit_sent_ = std::min(commit_sent_, committed_);
  standalone_.reset();
  error_.reset();
}

bool Progress::Unconfirmed(std::uint32_t last) const {
  return last < committed_ &&
         (unreplicated_.contains(last) || (doubting_ && last >= first_unwatched_));
}

v1::Outcome Progress::OutcomeOf(std::uint32_t first, std::uint32_t end) const {
  if (committed_ >= end) return Unconfirmed(end - 1) ? v1::OUTCOME_UNKNOWN : v1::OUTCOME_COMMITTED;
  if (!error_) {
    if (commit_sent_ >= end) return v1::OUTCOME_UNKNOWN;
    return sent_ > first ? v1::OUTCOME_ROLLED_BACK : v1::OUTCOME_NOT_EXECUTED;
  }
  const Step step = error_->step;
  if (standalone_ == first && !error_->precedes_execution) return v1::OUTCOME_UNKNOWN;
  if (step.statement < first) return v1::OUTCOME_NOT_EXECUTED;
  // An ERROR aborts a commit, but a backend can be ended just after its commit is durable.
  if (step.role == Role::kCommit && error_->ends_session) return v1::OUTCOME_UNKNOWN;
  const bool started = step.role == Role::kStatement || step.role == Role::kTrial ||
                       step.role == Role::kRecheck || step.role == Role::kChanged ||
                       step.role == Role::kRecord || step.role == Role::kGuard ||
                       step.role == Role::kCommit;
  return started || step.statement > first ? v1::OUTCOME_ROLLED_BACK : v1::OUTCOME_NOT_EXECUTED;
}

}  // namespace pgkeel
