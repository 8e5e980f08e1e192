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
  if (error.command.purpose == Purpose::kTrial || error.command.purpose == Purpose::kRecheck)
    sent_ = error.command.statement + 1;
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
  const Command command = error_->command;
  if (standalone_ == first && !error_->precedes_execution) return v1::OUTCOME_UNKNOWN;
  if (command.statement < first) return v1::OUTCOME_NOT_EXECUTED;
  // An ERROR aborts a commit, but a backend can be ended just after its commit is durable.
  if (command.purpose == Purpose::kCommit && error_->ends_session) return v1::OUTCOME_UNKNOWN;
  const bool started = command.purpose == Purpose::kStatement ||
                       command.purpose == Purpose::kTrial || command.purpose == Purpose::kRecheck ||
                       command.purpose == Purpose::kChanged ||
                       command.purpose == Purpose::kRecord || command.purpose == Purpose::kGuard ||
                       command.purpose == Purpose::kCommit;
  return started || command.statement > first ? v1::OUTCOME_ROLLED_BACK : v1::OUTCOME_NOT_EXECUTED;
}

}  // namespace pgkeel
