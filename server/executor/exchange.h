// One call's use of one leased connection: what it sends, the reading of the replies within its
// budget, and the explanation when that goes wrong. Every kind of call is a script over this.
#ifndef PGKEEL_SERVER_EXECUTOR_EXCHANGE_H_
#define PGKEEL_SERVER_EXECUTOR_EXCHANGE_H_

#include <cstdint>
#include <optional>
#include <set>
#include <string>

#include "server/executor/plan.h"
#include "server/executor/progress.h"
#include "server/executor/row_sink.h"
#include "server/policy/budget.h"
#include "server/pool/lease.h"
#include "server/telemetry/board.h"

namespace pgkeel {

// What all exchanges share.
struct ExchangeContext {
  const Config& config;
  Board& board;
  Settings local_baseline;           // behind a pooler, where no setting outlasts a transaction
  std::uint64_t schema_version = 0;  // advances when a call may have changed the schema
};

class Exchange {
 public:
  Exchange(ExchangeContext& context, Call& call, const Budget& budget, const CallSetup& setup,
           Lease lease);
  Exchange(const Exchange&) = delete;
  Exchange& operator=(const Exchange&) = delete;
  ~Exchange();

  // These queue commands on behalf of statement `index`; nothing leaves before Fly.
  // Begin rolls back what is open, and starts a transaction with the call's time limit.
  void Begin(std::uint32_t index);
  void ApplySettings(std::uint32_t index);
  // As those two, for a statement that will run outside a transaction block, in a flight of its
  // own.
  void BeginStandalone();
  void LimitTime(std::uint32_t index);
  void Execute(const PlannedStatement& statement, std::uint32_t index, bool standalone = false);
  void SetLocal(const char* name, const std::string& value) { Set(0, name, value, /*local=*/true); }
  void SendOwn(Step step, const char* sql, const Parameters& parameters);
  void Commit(std::uint32_t index);
  void Rollback();
  void Reset() { connection().SendReset(); }

  // Sends what is queued and reads the replies. False after an error, a lost connection, or a
  // halt that PostgreSQL did not answer in time.
  Task<bool> Fly(RowSink& sink);

  // Whether Describe must come before Execute.
  bool NeedsDescription(const PlannedStatement& statement, const RowSink& sink);
  // Each flies what is queued, and returns as Fly does.
  Task<bool> Describe(const PlannedStatement& statement, std::uint32_t index, RowSink& sink);
  Task<bool> LookUpTypes(const std::set<TypeOid>& types, std::uint32_t index, RowSink& sink);

  // Whether the call must start nothing more: its time is up, or it was interrupted.
  bool Halted() { return CheckHalt(budget_.stop()); }
  void Halt(Failure why);  // the first reason stands
  // The last flight ended in an error that leaves the call free to send more.
  bool CanContinue();
  // That error may be the statement cache's doing. If so, the cache is dropped and not used again.
  bool BlameCache();
  void BypassCache() { use_cache_ = false; }
  void ResumeAt(std::uint32_t index);

  const Progress& progress() const { return progress_; }
  const std::optional<ServerError>& error() const { return error_; }
  Step error_step() const { return error_step_; }
  // Why the last flight failed, with the outcome of statements [first, end).
  Failure Explain(std::uint32_t first, std::uint32_t end) const;

  bool claimed() const { return claimed_; }  // a kClaim step succeeded
  bool timed_out() const;                    // by the budget
  // The server refused a write as read-only, and the pool is looking for one that will not.
  bool should_move() const { return should_move_; }
  Duration statement_timeout() const { return statement_timeout_; }
  Connection& connection() const { return lease_.connection(); }
  // Outside a block, a procedure could lift READ ONLY after its first commit.
  bool MayStandAlone() const;
  const CallSetup& setup() const { return setup_; }

 private:
  Pipeline& pipeline() const { return connection().pipeline(); }
  void Open();
  void Set(std::uint32_t index, const char* name, const std::string& value, bool local);
  std::string CacheKey(const PlannedStatement& statement) const;
  bool CheckHalt(TimePoint limit);
  bool Read(RowSink& sink);
  void OnDone(const Reply& reply, RowSink& sink);
  void OnError(const Reply& reply);
  Failure Cause() const;

  ExchangeContext& context_;
  Call& call_;
  const Budget& budget_;
  const CallSetup& setup_;
  Lease lease_;

  Progress progress_;
  std::optional<ServerError> error_;
  Step error_step_{Role::kSync};
  std::optional<Failure> halt_;
  TimePoint heard_at_ = kNever;  // the halt, or the last reply since
  bool out_of_time_ = false;
  bool should_move_ = false;
  bool claimed_ = false;
  Duration statement_timeout_{};

  bool opened_ = false;  // this attempt's first Begin has been sent
  bool use_cache_ = true;
  bool only_queries_ = true;
  bool changed_schema_ = false;
  int meaning_changes_ = 0;             // statements after which a text may mean something else
  std::set<std::uint32_t> from_cache_;  // statements that relied on what an earlier flight learnt
  std::uint64_t cache_hits_ = 0;
  std::uint64_t cache_misses_ = 0;
  std::optional<Reply> description_;
  std::optional<std::string> delimiters_;  // from Describe, for the next Execute
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXECUTOR_EXCHANGE_H_
