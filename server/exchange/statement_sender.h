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
#include "server/postgres/libpq/description.h"

namespace pgkeel {

class StatementSender {
 public:
  // What the statements so far may have done.
  struct Changes {
    bool writes = false;  // in this transaction
    bool schema = false;
    bool shared_schema = false;  // which other sessions would see, should it commit
    bool unchecked = false;      // one such statement ran outside a transaction block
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
  // Flies what is queued, and then a COPY with the client. It also stops at a halt.
  Task<Stopped> Copy(const PlannedStatement& statement, std::uint32_t index, RowSink& sink);
  // For a statement that is queued some other way.
  void NoteEffects(const PlannedStatement& statement);
  Changes& changes() { return changes_; }

  // Flies what is queued, and asks for the statement's types.
  Task<Stopped> Describe(const PlannedStatement& statement, const TypeOids& types,
                         std::uint32_t index, RowSink& sink, Description& description);

  // For binding.h. The key covers all that decides the types of the statement's parameters.
  std::string TypingKey(const PlannedStatement& statement) const;
  TimePoint trusts_typings_since() const { return trusts_since_; }
  void DistrustTypings() { trusts_since_ = Clock::now(); }
  // SQL may mean something else from here on, though no statement has shown that.
  void DoubtMeaning() { meaning_changed_ = true; }
  // No other lease will share what is learnt from here on.
  void KeepTypingsPrivate();
  // Before Execute: `typing` may come from an earlier call, so an error may be its doing.
  void RelyOn(const Typing& typing, const PlannedStatement& statement, std::uint32_t index);
  // Before Execute, in place of Describe: whether an earlier description of the statement will do.
  // If so, a check of it is queued.
  bool RelyOnColumns(const PlannedStatement& statement, const TypeOids& types, std::uint32_t index);
  // In a session or transaction: whether the statements that follow could be run again unseen.
  void set_repeatable(bool repeatable) { repeatable_ = repeatable; }
  // Whether an error of this command is undone by beginning the transaction again, which spares it
  // a savepoint.
  bool StartsOverAfter(Command command) const {
    return repeatable_ && command.purpose == Purpose::kRecheck;
  }
  // If `stop` is over the types that were tried, undoes its error. A flight must then follow.
  bool RetractTrial(const Stop& stop);
  // The same for a check that RelyOn or RelyOnColumns queued. Its statement is to be queued again.
  bool RetractRecheck(const Stop& stop);

  Suspicion::Of SuspicionOf(const PlannedStatement& statement) const {
    const Suspicion& suspicion = statement.kind.suspicion;
    return setup_.stateless_functions ? suspicion.of : context_.innocent_functions.Judge(suspicion);
  }
  // Of the statements of this lease, if its caller has vouched for its functions.
  bool all_innocent() const { return all_innocent_; }
  bool wrote() const { return wrote_; }

  // Whether the error may be the caches' doing. If so, they are dropped and not used again.
  bool BlameCache(const Stop& stop);
  // The statements that were sent are about to be sent again, or have been dealt with.
  void ForgetSent() {
    from_cache_.clear();
    rechecked_.clear();
  }

 private:
  Connection& connection() const { return lease_.connection<Connection>(); }
  Pipeline& pipeline() const { return connection().pipeline(); }
  std::string StatementKey(std::string_view sql, const TypeOids& types) const;
  enum class Use : std::uint8_t { kToDescribe, kToRun };
  std::optional<CacheRequest> ToCache(const PlannedStatement& statement, const TypeOids& types,
                                      Use use) const;
  void SendDescribe(const PlannedStatement& statement, const TypeOids& types, Command command);
  // Has `send` queue a command whose failure Retract can undo.
  template <typename Send>
  void SendUndoably(Command command, const Send& send);
  void Retract(const Stop& stop);

  ExchangeContext& context_;
  const CallSetup& setup_;
  Lease& lease_;
  Frame& frame_;
  FlightReader& flight_;

  Changes changes_;
  TimePoint trusts_since_ = kLongAgo;
  std::size_t history_ = 0;  // a hash of the statements so far that may change parameters' types
  std::set<std::uint32_t> from_cache_;  // statements that relied on what an earlier call learnt
  std::optional<Command> described_;  // for the statement that was just described, as it was given
  std::set<std::string> rechecked_;   // the keys of statements whose types have been checked
  bool repeatable_ = false;
  bool all_innocent_ = setup_.stateless_functions;
  bool wrote_ = false;
  bool meaning_changed_ = false;  // some statement may have changed what SQL means
  std::uint64_t cache_hits_ = 0;
  std::uint64_t cache_misses_ = 0;
  std::size_t scalars_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_STATEMENT_SENDER_H_
