// One call's use of one leased connection: what it sends, the reading of the replies within its
// budget, and the explanation when that goes wrong. Every kind of call is a script over this.
#ifndef PGKEEL_SERVER_EXECUTOR_EXCHANGE_H_
#define PGKEEL_SERVER_EXECUTOR_EXCHANGE_H_

#include <cstdint>
#include <optional>
#include <set>
#include <string>

#include "server/executor/exchange_context.h"
#include "server/executor/frame.h"
#include "server/executor/plan.h"
#include "server/executor/progress.h"
#include "server/executor/row_sink.h"
#include "server/policy/budget.h"
#include "server/pool/lease.h"
#include "server/postgres/description.h"

namespace pgkeel {

class Exchange {
 public:
  Exchange(ExchangeContext& context, Call& call, const Budget& budget, const CallSetup& setup,
           Lease lease);
  Exchange(const Exchange&) = delete;
  Exchange& operator=(const Exchange&) = delete;
  ~Exchange();

  // These queue commands on behalf of statement `index`; nothing leaves before Fly.
  Frame& frame() { return frame_; }
  const Frame& frame() const { return frame_; }
  void Execute(const PlannedStatement& statement, const Typing& typing, std::uint32_t index);
  void Commit(std::uint32_t index);
  void Reset();

  // Sends what is queued and reads the replies. False after an error, a lost connection, or a
  // halt that PostgreSQL did not answer in time.
  Task<bool> Fly(RowSink& sink);

  // Each flies what is queued, and gives nothing or false where Fly would.
  Task<std::optional<Description>> Describe(const PlannedStatement& statement,
                                            const TypeOids& types, std::uint32_t index,
                                            RowSink& sink);
  Task<bool> LookUpTypes(const std::set<TypeOid>& types, std::uint32_t index, RowSink& sink);
  // The one value that `sql` returns, with NULL as "".
  Task<std::optional<std::string>> Ask(const char* sql, const Parameters& parameters,
                                       std::uint32_t index, RowSink& sink);
  // Comes after the last commit, and before its outcome is read. Where the synchronous standby may
  // lack a commit without PostgreSQL having said so, it makes sure or leaves the outcome unknown.
  Task<> ConfirmCommits(RowSink& sink);

  // For binding.h. The key covers all that decides the types of the statement's parameters.
  std::string TypingKey(const PlannedStatement& statement) const;
  bool Trusts(const Inference& inference) const { return inference.asked_at >= trusts_since_; }
  void DistrustTypings() { trusts_since_ = Clock::now(); }
  // Before Execute: `typing` may come from an earlier call, so an error may be its doing.
  void RelyOn(const Typing& typing, const PlannedStatement& statement, std::uint32_t index);
  // If the last flight failed over the types that were tried: undoes that, and returns the error.
  // A flight must then follow.
  std::optional<v1::Diagnostic> RetractTrial();

  // Whether the call must start nothing more: its time is up, or it was interrupted.
  bool Halted() { return CheckHalt(budget_.stop()); }
  void Halt(Failure why);  // the first reason stands
  // The last flight ended in an error that leaves the call free to send more.
  bool CanContinue();
  // That error may be the caches' doing. If so, they are dropped and not used again.
  bool BlameCache();
  void ResumeAt(std::uint32_t index);
  void WaitForCaller(bool waiting) { lease_.WaitForCaller(waiting); }

  const Progress& progress() const { return progress_; }
  const std::optional<ServerError>& error() const { return error_; }
  Step error_step() const { return error_step_; }
  // Why the last flight failed, with the outcome of statements [first, end).
  Failure Explain(std::uint32_t first, std::uint32_t end) const;

  // The connection died before PostgreSQL had said anything of this call's.
  bool found_dead() const;
  bool claimed() const { return claimed_; }  // a kClaim step succeeded
  bool timed_out() const;                    // by the budget
  // The server is read-only and so of no use, and the pool is looking for one that is not.
  bool should_move() const { return should_move_; }
  Connection& connection() const { return lease_.connection(); }
  const CallSetup& setup() const { return setup_; }
  ExchangeContext& context() const { return context_; }

 private:
  Pipeline& pipeline() const { return connection().pipeline(); }
  std::string StatementKey(const std::string& sql, const TypeOids& types) const;
  std::optional<CacheRequest> ToCache(const PlannedStatement& statement,
                                      const TypeOids& types) const;
  void SendDescribe(const PlannedStatement& statement, const TypeOids& types, std::uint32_t index);
  void NoteEffects(const PlannedStatement& statement);

  Task<bool> AwaitLanding(RowSink& sink);
  bool CheckHalt(TimePoint limit);
  bool Read(RowSink& sink);
  void OnDone(Reply reply, RowSink& sink);
  void OnError(const Reply& reply);
  void OnLanded(RowSink& sink);
  void PassNotices(std::uint32_t statement, RowSink& sink);
  std::size_t NoticeRoom() const;
  bool RanPastOwnLimit() const;
  Failure Cause() const;
  Failure Unconfirmed() const;

  ExchangeContext& context_;
  Call& call_;
  const Budget& budget_;
  const CallSetup& setup_;
  Lease lease_;
  Frame frame_;

  Progress progress_;
  std::optional<ServerError> error_;
  Step error_step_{Role::kSync};
  std::optional<Failure> halt_;
  TimePoint heard_at_ = kNever;  // the halt, or the last reply since
  TimePoint flight_began_ = Clock::now();
  bool answered_ = false;  // some command has been
  bool describing_ = false;
  bool out_of_time_ = false;
  bool should_move_ = false;
  bool claimed_ = false;
  std::optional<Reply> description_;
  std::optional<Reply> answer_;  // to the last question
  v1::Result noticed_;           // the notices so far, in case the transaction fails

  bool writes_ = false;  // this transaction may
  bool names_types_ = false;
  bool changed_schema_ = false;
  Effects::Outdates outdates_ = Effects::Outdates::kNoVariable;

  TimePoint trusts_since_ = kLongAgo;
  std::size_t history_ = 0;  // a hash of the statements so far that may change parameters' types
  std::set<std::uint32_t> from_cache_;  // statements that relied on what an earlier call learnt
  bool description_kept_ = false;       // the last prepared the statement for Execute too
  PlanWatch::Flight flight_;
  std::uint64_t cache_hits_ = 0;
  std::uint64_t cache_misses_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXECUTOR_EXCHANGE_H_
