// One call's use of one leased connection. Every kind of call is written on this, in three steps:
// queue pgkeel's own commands on frame(), queue the caller's on statements(), and Fly. Afterwards
// flight() says what came of it.
#ifndef PGKEEL_SERVER_EXCHANGE_EXCHANGE_H_
#define PGKEEL_SERVER_EXCHANGE_EXCHANGE_H_

#include <cstdint>

#include "server/exchange/flight_reader.h"
#include "server/exchange/frame.h"
#include "server/exchange/statement_sender.h"
#include "server/pool/lease.h"

namespace pgkeel {

class Exchange {
 public:
  // The references must outlive it.
  Exchange(ExchangeContext& context, Call& call, const Budget& budget, const CallSetup& setup,
           Lease lease);
  Exchange(const Exchange&) = delete;
  Exchange& operator=(const Exchange&) = delete;
  ~Exchange();

  // Comes first if a scan is owed, for a call that cannot be run again. Others scan in their first
  // flight. False as after Fly.
  Task<bool> ClearLeftovers();

  Frame& frame() { return frame_; }
  const Frame& frame() const { return frame_; }
  StatementSender& statements() { return statements_; }
  FlightReader& flight() { return flight_; }
  const FlightReader& flight() const { return flight_; }

  // These two only queue their commands. `index` is the transaction's last statement.
  // In a session, that may be the `callers` own COMMIT.
  void Commit(std::uint32_t index, const PlannedStatement* callers = nullptr);
  void Reset();
  // In place of Reset, after a commit of a session that keeps its state.
  void AskAfterCommit();
  Task<bool> Fly(RowSink& sink) { return flight_.Fly(sink); }
  // Comes after the last commit, and before its outcome is read. Where the synchronous standby may
  // lack a commit without PostgreSQL having said so, it makes sure or leaves the outcome unknown.
  Task<> ConfirmCommits(RowSink& sink);
  // For a session's next step, whose statements are numbered from 0 again.
  void BeginStep(bool may_use_cache);
  // Forgets the last flight's error, and carries on with statement `index`.
  void ResumeAt(std::uint32_t index);
  // Tells other calls of committed changes to the schema. The destructor does, and a session does
  // after each step.
  void PublishChanges();

  Lease& lease() { return lease_; }
  Connection& connection() const { return lease_.connection<Connection>(); }
  Pipeline& pipeline() const { return connection().pipeline(); }
  Loop& loop() const { return call_.loop(); }
  const CallSetup& setup() const { return setup_; }
  ExchangeContext& context() const { return context_; }

 private:
  void AskIfOutdated();

  ExchangeContext& context_;
  Call& call_;
  const CallSetup& setup_;
  Lease lease_;
  Frame frame_;
  FlightReader flight_;
  StatementSender statements_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_EXCHANGE_H_
