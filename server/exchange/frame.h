// The commands that pgkeel puts around a caller's statements: BEGIN, the time limit, the settings,
// the discarding of plans and COMMIT. They are only queued here, each on behalf of statement
// `index`.
#ifndef PGKEEL_SERVER_EXCHANGE_FRAME_H_
#define PGKEEL_SERVER_EXCHANGE_FRAME_H_

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "server/exchange/exchange_context.h"
#include "server/exchange/session_time_limit.h"
#include "server/plan/plan.h"
#include "server/policy/budget.h"
#include "server/postgres/connection.h"

namespace pgkeel {

class Frame {
 public:
  // PostgreSQL takes a transaction's snapshot at its first query, and some commands are useful
  // only before that. When the caller may start with those, pgkeel sends no query until it has.
  // kBare is for a transaction after LimitAllThatFollow.
  enum class Opening : std::uint8_t { kQuery, kWithoutSnapshot, kBare };
  enum class Phase : std::uint8_t { kOpen, kBeforeSnapshot, kNone };

  Frame(const ExchangeContext& context, const Budget& budget, const CallSetup& setup,
        Connection& connection)
      : context_(context), budget_(budget), setup_(setup), connection_(connection) {}

  // Rolls back what is open, and starts a transaction with the call's time limit.
  void Begin(std::uint32_t index, Opening opening = Opening::kQuery);
  void ApplySettings(std::uint32_t index);
  // As those two, for a statement that will run outside a transaction block, in a flight of its
  // own.
  void BeginStandalone(std::uint32_t index);
  // Sets the time limit and the label until the next reset. A commit must follow. Not behind a
  // pooler.
  void LimitAllThatFollow(std::uint32_t index);
  // Outside a block, a procedure could lift READ ONLY after its first commit.
  bool MayStandAlone() const;
  // Comes before each of the caller's statements, and drops the plans that it must not meet.
  void Approach(const PlannedStatement& statement, std::uint32_t index);
  // Before a commit: makes sure that its warnings reach pgkeel.
  // `ends_plainly` is false before AND CHAIN and PREPARE TRANSACTION.
  void ExposeWarnings(std::uint32_t index, bool ends_plainly = true);
  void Commit(Command command, const char* sql = "COMMIT");
  void Rollback();
  void CloseOwnCursor();  // for a lease that ends without a reset

  // From here on the connection is a session's or a Transaction's, whose state must be left alone.
  // pgkeel's own commands are not prepared, since the caller may deallocate them.
  void BeginSession();
  void BeginStep(bool may_use_cache);
  // Otherwise they have been put in force for the whole lease.
  bool sets_settings_per_transaction() const { return per_transaction_; }
  bool in_session() const { return session_limit_.has_value(); }
  // The session's own SQL is about to leave it in this state.
  void Follow(Phase phase);
  // Follows the session's own BEGIN, which had these effects, with the call's modes and settings.
  void CompleteBegin(const SessionEffects& begin, std::uint32_t index);
  // A flight has failed, so the commands that Approach queued may have been skipped.
  void DoubtCachedPlans();

  // Lowers statement_timeout to what is left of the budget.
  void LimitTime(std::uint32_t index);
  // After a statement that is followed by others: asks whether it set a limit of its own.
  void ReadTimeLimit(const PlannedStatement& statement, std::uint32_t index);
  void SawLimit(std::string_view shown);  // the answer to a kLimit command
  Duration statement_timeout() const { return statement_timeout_; }
  Duration sessions_limit() const { return limit_in_force_; }  // its own, or zero
  // A lower one that the caller's SQL set, or zero.
  Duration callers_limit() const {
    return limit_in_force_ < statement_timeout_ ? limit_in_force_ : 0s;
  }

  // pgkeel's own settings, which last as long as the time limit does.
  void SetWithLimit(const Settings& settings);
  void SendOwn(Command command, const char* sql, const Parameters& parameters);

  // After either of these, nothing is prepared. The second also drops what was.
  void BypassCache() { use_cache_ = false; }
  void DistrustCache();
  bool uses_cache() const { return use_cache_; }

  bool in_block() const { return phase_ != Phase::kNone; }
  bool before_snapshot() const { return phase_ == Phase::kBeforeSnapshot; }
  bool aborted() const { return connection_.transaction() == Connection::Transaction::kAborted; }

 private:
  // Whose plans the connection holds in this transaction.
  enum class CachedPlans : std::uint8_t {
    kUnchecked,
    kShared,   // those of any call with this caller and these settings
    kToBeOwn,  // a statement changes what SQL means, so the shared ones must go
    kOwn,
  };

  Pipeline& pipeline() const { return connection_.pipeline(); }
  void Open(Phase phase);
  void Set(Command command, const std::string& name, const std::string& value);
  void SetSessionsTimeLimit(std::uint32_t index);
  void Label(std::uint32_t index);
  void ApplyBaseline(std::uint32_t index);
  void SetTimeLimit(std::uint32_t index);
  void SendAfterStatements(Command command, const char* sql);

  const ExchangeContext& context_;
  const Budget& budget_;
  const CallSetup& setup_;
  Connection& connection_;

  Phase phase_ = Phase::kOpen;
  CachedPlans cached_plans_ = CachedPlans::kUnchecked;
  Duration statement_timeout_{};
  Duration limit_in_force_{};  // as last seen; in a session, its own
  std::optional<SessionTimeLimit> session_limit_;
  bool per_transaction_ = true;
  bool use_cache_ = true;
  bool cache_checked_ = false;  // for its age, in this attempt
  bool scan_queued_ = false;    // in this flight
  bool has_begun_ = false;
  bool only_queries_ = true;
  bool has_cursor_ = false;  // ExposeWarnings has left one open
  std::string open_cursor_;  // in a session, which closes each by name
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_FRAME_H_
