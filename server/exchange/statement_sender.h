// Queues the caller's statements on one lease, prepared where that is safe, and asks PostgreSQL
// about their types. It keeps track of what they may have changed.
#ifndef PGKEEL_SERVER_EXCHANGE_STATEMENT_SENDER_H_
#define PGKEEL_SERVER_EXCHANGE_STATEMENT_SENDER_H_

#include <cstdint>
#include <optional>
#include <set>
#include <string>
#include <utility>

#include "server/exchange/flight_reader.h"
#include "server/postgres/description.h"

namespace pgkeel {

class StatementSender {
 public:
  // What the statements so far may have done.
  struct Changes {
    bool writes = false;  // in this transaction
    bool schema = false;
    Effects::Outdates outdates = Effects::Outdates::kNoVariable;
  };

  StatementSender(ExchangeContext& context, const CallSetup& setup, Lease& lease, Frame& frame,
                  FlightReader& flight)
      : context_(context), setup_(setup), lease_(lease), frame_(frame), flight_(flight) {}
  StatementSender(const StatementSender&) = delete;
  StatementSender& operator=(const StatementSender&) = delete;
  ~StatementSender();

  // Only queues it, as statement `index` of the call.
  void Execute(const PlannedStatement& statement, const Typing& typing, std::uint32_t index);
  // The same, with its parameters already encoded for `typing`.
  void Execute(const PlannedStatement& statement, const Typing& typing,
               const Parameters& parameters, std::uint32_t index);
  // True once for every kManyScalars in the statements that it is asked about.
  bool HasEncodedMuch(const PlannedStatement& statement);
  // Flies what is queued, and then a COPY with the client. False as after Fly, or a halt.
  Task<bool> Copy(const PlannedStatement& statement, std::uint32_t index, RowSink& sink);
  // For a statement that is queued some other way.
  void NoteEffects(const PlannedStatement& statement);
  Changes& changes() { return changes_; }

  // Each flies what is queued, and gives nothing or false where Fly would.
  Task<std::optional<Description>> Describe(const PlannedStatement& statement,
                                            const TypeOids& types, std::uint32_t index,
                                            RowSink& sink);
  Task<bool> LookUpTypes(const std::set<TypeOid>& types, std::uint32_t index, RowSink& sink);
  // The one value that `sql` returns, with NULL as "".
  Task<std::optional<std::string>> Ask(const char* sql, const Parameters& parameters,
                                       std::uint32_t index, RowSink& sink);

  // For binding.h. The key covers all that decides the types of the statement's parameters.
  std::string TypingKey(const PlannedStatement& statement) const;
  bool Trusts(const Inference& inference) const { return inference.asked_at >= trusts_since_; }
  void DistrustTypings() { trusts_since_ = Clock::now(); }
  // No other lease will share what is learnt from here on.
  void KeepTypingsPrivate();
  // Before Execute: `typing` may come from an earlier call, so an error may be its doing.
  void RelyOn(const Typing& typing, const PlannedStatement& statement, std::uint32_t index);
  // Whether RelyOn has queued a trial since this was last asked. It should then be flown.
  bool TakeTrialQueued() { return std::exchange(trial_queued_, false); }
  // If the last flight failed over the types that were tried: undoes that, and returns the error.
  // A flight must then follow.
  std::optional<v1::Diagnostic> RetractTrial();

  // Whether the last flight's error may be the caches' doing. If so, they are dropped and not used
  // again.
  bool BlameCache();
  // The statements that were sent are about to be sent again, or have been dealt with.
  void ForgetSent() { from_cache_.clear(); }

 private:
  Connection& connection() const { return lease_.connection<Connection>(); }
  Pipeline& pipeline() const { return connection().pipeline(); }
  std::string StatementKey(const std::string& sql, const TypeOids& types) const;
  std::optional<CacheRequest> ToCache(const PlannedStatement& statement,
                                      const TypeOids& types) const;
  void SendDescribe(const PlannedStatement& statement, const TypeOids& types, std::uint32_t index);

  ExchangeContext& context_;
  const CallSetup& setup_;
  Lease& lease_;
  Frame& frame_;
  FlightReader& flight_;

  Changes changes_;
  TimePoint trusts_since_ = kLongAgo;
  std::size_t history_ = 0;  // a hash of the statements so far that may change parameters' types
  std::set<std::uint32_t> from_cache_;  // statements that relied on what an earlier call learnt
  std::optional<Step> described_;  // for the statement that was just described, as it was given
  bool trial_queued_ = false;
  std::uint64_t cache_hits_ = 0;
  std::uint64_t cache_misses_ = 0;
  std::size_t scalars_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_STATEMENT_SENDER_H_
