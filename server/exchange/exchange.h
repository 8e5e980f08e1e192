// One call's use of one leased connection. Every kind of call is written on this, in three steps:
// queue pgkeel's own commands on frame(), queue the caller's on statements(), and Fly. If that
// stops, Explain gives the failure.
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
  // flight.
  Task<Stopped> ClearLeftovers();

  // The parts, for the code that composes flights.
  Frame& frame() { return frame_; }
  StatementSender& statements() { return statements_; }
  FlightReader& flight() { return flight_; }
  const FlightReader& flight() const { return flight_; }

  // Queues a command of pgkeel's own. The second is prepared where that is safe.
  void Send(Command command, const char* sql, const Parameters& parameters = {}) {
    pipeline().Send(command, sql, parameters);
  }
  void SendOwn(Command command, const char* sql, const Parameters& parameters = {}) {
    frame_.SendOwn(command, sql, parameters);
  }
  // Nothing is prepared from here on.
  void BypassCache() { frame_.BypassCache(); }

  // These two only queue their commands. `index` is the transaction's last statement.
  // In a session, that may be the `callers` own COMMIT.
  void Commit(std::uint32_t index, const PlannedStatement* callers = nullptr);
  void Reset();
  // In place of Reset, after a commit of a session that keeps its state.
  void AskAfterCommit();
  Task<Stopped> Fly(RowSink& sink) { return flight_.Fly(sink); }
  Stopped Halted() { return flight_.Halted(); }
  // These two fly what is queued too. The first sets `value` to the one that `sql` returns, with
  // NULL as "".
  Task<Stopped> Ask(const char* sql, const Parameters& parameters, std::uint32_t index,
                    RowSink& sink, std::string& value);
  Task<Stopped> LookUpTypes(const std::set<TypeOid>& types, std::uint32_t index, RowSink& sink);
  // Comes after the last commit, and before its outcome is read. Where the synchronous standby may
  // lack a commit without PostgreSQL having said so, it makes sure or leaves the outcome unknown.
  Task<Stopped> ConfirmCommits(RowSink& sink);
  // That, after the flight that `flown` came of. It stops unless statements [first, end) have
  // committed and the sink has refused nothing.
  Task<Stopped> Conclude(Stopped flown, std::uint32_t first, std::uint32_t end, RowSink& sink);

  Failure Explain(const Stop& stop, std::uint32_t first, std::uint32_t end) const {
    return flight_.Explain(stop, first, end);
  }
  // Why the connection, which has broken between flights, is of no more use.
  Failure ExplainLoss();
  const Progress& progress() const { return flight_.progress(); }
  FlightReader::Replies& replies() { return flight_.replies(); }
  const FlightReader::Replies& replies() const { return flight_.replies(); }
  bool flying() const { return pipeline().flying(); }
  bool broken() const { return pipeline().breakage().has_value(); }
  bool landed() const { return !flying() && !broken(); }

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
