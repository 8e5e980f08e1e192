// Runs a session's steps on one lease, as a direct connection would, and follows its transaction.
//
// Statements outside a transaction run in one that pgkeel begins and commits, which stands for
// PostgreSQL's implicit one and makes outcomes exact. A statement that begins or ends a transaction
// has a flight to itself; the others share theirs.
#ifndef PGKEEL_SERVER_SESSION_STEP_RUNNER_H_
#define PGKEEL_SERVER_SESSION_STEP_RUNNER_H_

#include <cstdint>
#include <optional>

#include "server/exchange/exchange.h"
#include "server/postgres/maintenance.h"
#include "server/session/pins.h"
#include "server/session/start_settings.h"
#include "server/session/step_plan.h"
#include "server/session/step_sink.h"

namespace pgkeel {

class StepRunner {
 public:
  StepRunner(Exchange& exchange, Call& call);

  // Ends within the exchange's budget, perhaps with the flight still on its way. Unless the session
  // `keeps_lease`, the reset goes with a commit that ends the step.
  Task<std::optional<Failure>> Run(const StepPlan& plan, StepSink& sink, bool keeps_lease);
  // Makes the connection agree with transaction(), and ready for another step. It takes up to a few
  // stall timeouts, and false means that the connection is of no more use.
  Task<bool> Recover(const Meanwhile& meanwhile);
  // Finds out whether locks are left, if the pins rest on that and no transaction is open.
  Task<> CheckLocks(const Meanwhile& meanwhile);

  v1::TransactionState transaction() const { return state_; }
  Pins& pins() { return pins_; }
  bool pinned() const { return pins_.any(); }
  // The connection is lost, and all that was held with it.
  void Abandon() {
    pins_ = {};
    state_ = v1::TRANSACTION_STATE_NONE;
  }
  bool holds() const { return pins_.any() || state_ != v1::TRANSACTION_STATE_NONE; }
  // How many of the last step's statements PostgreSQL finished.
  std::uint32_t finished() const { return finished_; }
  // Whether it committed any.
  bool committed() const { return committed_; }

 private:
  enum class Block : std::uint8_t {
    kNone,
    kImplicit,
    kCallers,
    kEnding,  // the caller's COMMIT or ROLLBACK is on its way
  };

  // Each runs statement `next_`, and perhaps more, and moves past them. False if the step failed.
  Task<bool> Advance();
  Task<bool> RunPlain();
  Task<bool> RunStandalone();
  Task<bool> RunBare();
  Task<bool> RunBegin();
  Task<bool> RunCommit();
  Task<bool> RunRollback();

  Task<bool> CheckSyntax(const std::string& script);
  Task<bool> Prepare();
  Task<bool> Queue(std::uint32_t index);
  void FollowCommit();
  Task<bool> Committed();
  void Ended();
  bool Delivered();
  Failure Explain();
  v1::TransactionState StateAfter(const Failure& failure) const;
  FlightReader& flight() const { return exchange_.flight(); }
  const PlannedStatement& next() const { return statements_[next_]; }

  Exchange& exchange_;
  Call& call_;
  StartSettings settings_;
  bool settings_applied_ = false;
  bool typings_private_ = false;
  Pins pins_;
  Block block_ = Block::kNone;
  v1::TransactionState state_ = v1::TRANSACTION_STATE_NONE;  // as the caller was told
  std::optional<Failure> aborted_by_;
  // Whether SQL may have set statement_timeout in this transaction, or in one that has ended since
  // that was last read.
  enum class OwnLimit : std::uint8_t { kKnown, kTouched, kUnread } own_limit_ = OwnLimit::kKnown;
  std::uint64_t schema_version_ = 0;

  // Of the running step.
  Statements statements_;
  StepSink* sink_ = nullptr;
  bool keeps_lease_ = false;
  std::uint32_t first_ = 0;  // of the transaction that is open
  std::uint32_t next_ = 0;
  std::uint32_t end_ = 0;  // of those that have been attempted
  std::uint32_t finished_ = 0;
  bool committed_ = false;
  std::optional<Failure> verdict_;  // a failure that no flight explains
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SESSION_STEP_RUNNER_H_
