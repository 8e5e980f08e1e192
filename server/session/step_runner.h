// Runs the steps of a Session or a Transaction on one lease, as a direct connection would, and
// keeps their SessionState up to date.
//
// Statements outside a transaction run in one that pgkeel begins and commits, which stands for
// PostgreSQL's implicit one and makes outcomes exact. A statement that begins or ends a transaction
// has a flight to itself; the others share theirs.
#ifndef PGKEEL_SERVER_SESSION_STEP_RUNNER_H_
#define PGKEEL_SERVER_SESSION_STEP_RUNNER_H_

#include <cstdint>
#include <optional>
#include <string>

#include "server/exchange/exchange.h"
#include "server/postgres/maintenance.h"
#include "server/session/carrier.h"
#include "server/session/session_state.h"

namespace pgkeel {

class StepRunner {
 public:
  // The state leaves its connection when the runner is destroyed.
  StepRunner(Exchange& exchange, Call& call, SessionState& state);
  StepRunner(const StepRunner&) = delete;
  StepRunner& operator=(const StepRunner&) = delete;
  ~StepRunner() { state_.LeaveConnection(); }

  // Has the first statement begin a transaction, as though a BEGIN had come before it.
  void BeginWithFirstStatement();

  // Ends within the exchange's budget, perhaps with the flight still on its way. A commit that ends
  // the step is followed by the session's question, or by the reset if it is sure to keep nothing.
  // A `doubtful_script`, of which the statements are the parts, is first checked as a whole.
  Task<std::optional<Failure>> Run(Statements statements, RowSink& sink,
                                   const std::string* doubtful_script = nullptr);
  // The open transaction is to fail for this reason, though PostgreSQL has seen no error. Recover
  // must follow.
  void FailTransaction(const Failure& cause);

  // Makes the connection agree with the state's transaction, and ready for another step. It takes
  // up to a few stall timeouts, and fails if the connection is of no more use.
  Task<std::optional<Failure>> Recover(const Meanwhile& meanwhile);
  // Whether a question is open that could be asked now, and asking it.
  bool HasQuestion() const;
  Task<> Ask(const Meanwhile& meanwhile);

  // Of the last step: how many statements PostgreSQL finished, and whether it committed any.
  std::uint32_t finished() const { return finished_; }
  bool committed() const { return committed_; }
  // Whether PostgreSQL refused the session's settings, so that nothing ran.
  bool settings_refused() const { return settings_refused_; }
  // Whether it refused one of the step's statements, and no more than that is wrong.
  bool statement_failed() const { return statement_failed_; }

 private:
  using Block = SessionState::Block;
  using Transaction = SessionState::Transaction;

  // Each runs statement `next_`, and perhaps more, and moves past them.
  Task<Stopped> Advance();
  Task<Stopped> RunAlone();
  Task<Stopped> RunPlain();
  Task<Stopped> RunStandalone();
  Task<Stopped> RunBare();
  Task<Stopped> RunBegin();
  Task<Stopped> RunCommit();
  Task<Stopped> RunRollback();
  Task<Stopped> FlyAndDeliver();

  Task<Stopped> CheckSyntax(const std::string& script);
  Task<Stopped> Prepare();
  void Reach(std::uint32_t index);
  void OpenBlock();
  Task<Stopped> QueuePlain();
  void FollowEnding();
  Task<Stopped> Committed(Stopped flown);
  void Ended();
  Stopped Undelivered();
  void Conclude(const std::optional<Failure>& failure);
  Failure Explain(const Stop& stop);
  Transaction TransactionAfter(const Failure& failure) const;

  FlightReader& flight() const { return exchange_.flight(); }
  Frame& frame() const { return exchange_.frame(); }
  StatementSender& sender() const { return exchange_.statements(); }
  const PlannedStatement& next() const { return statements_[next_]; }
  Block block() const { return state_.block(); }
  Suspicion::Of SuspicionOf(const PlannedStatement& statement) const {
    return sender().SuspicionOf(statement);
  }

  Exchange& exchange_;
  Call& call_;
  SessionState& state_;
  Carrier carrier_;
  bool begin_owed_ = false;
  bool typings_private_ = false;
  std::optional<Failure> aborted_by_;
  // Whether SQL may have set statement_timeout in this transaction, or in one that has ended since
  // that was last read.
  enum class OwnLimit : std::uint8_t { kKnown, kTouched, kUnread } own_limit_ = OwnLimit::kKnown;
  std::uint64_t schema_version_ = 0;

  // Of the running step.
  Statements statements_;
  RowSink* sink_ = nullptr;
  std::uint32_t first_ = 0;  // of the transaction that is open
  std::uint32_t next_ = 0;
  std::uint32_t end_ = 0;  // of those that have been attempted
  std::uint32_t finished_ = 0;
  bool committed_ = false;
  bool settings_refused_ = false;
  bool statement_failed_ = false;
  bool commit_refused_ = false;  // since the transaction had failed
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SESSION_STEP_RUNNER_H_
