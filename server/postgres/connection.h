// One PostgreSQL session: a pipeline, what it has cached, and whether it is at its baseline.
#ifndef PGKEEL_SERVER_POSTGRES_CONNECTION_H_
#define PGKEEL_SERVER_POSTGRES_CONNECTION_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <utility>

#include "server/postgres/connect/session_facts.h"
#include "server/postgres/pipeline.h"
#include "server/postgres/scan_rule.h"
#include "server/values/types.h"

namespace pgkeel {

class Connection final : public PooledConnection {
 public:
  enum class Transaction : std::uint8_t { kNone, kOpen, kAborted };

  Connection(std::uint64_t id, std::unique_ptr<Pipeline> pipeline, TypeCatalog types,
             SessionFacts facts);

  std::uint64_t id() const override { return id_; }
  const SessionFacts& facts() const override { return facts_; }
  bool ServerIsReadOnly() const override;
  const std::optional<Breakage>& breakage() const override { return pipeline_->breakage(); }
  bool clean() const override;
  bool flying() const override { return pipeline_->flying(); }
  bool in_transaction() const override { return transaction() != Transaction::kNone; }
  const std::string& unreset_for() const override { return unreset_for_; }
  bool TakeAnswered() override { return std::exchange(answered_, false); }
  std::size_t buffer_bytes() const override { return pipeline_->buffer_bytes(); }
  void set_listener(Wakeup* listener) override { pipeline_->set_listener(listener); }
  void Probe() override { pipeline_->Probe(); }
  Task<std::optional<Breakage>> Ping(Loop& loop, const std::string& sql, Duration limit) override;
  Task<Restored> Restore(Loop& loop, Duration stall_timeout) override;
  void Abandon() override {
    pipeline_->Break(Breakage::Kind::kAbandoned, "pgkeel closed the connection");
  }

  // As of the last time limit or reset: whether commits here can wait for a synchronous standby.
  bool HasSynchronousStandby() const;
  Transaction transaction() const;  // between flights
  // One of the few settings whose changes the server announces.
  std::string_view Reported(const char* setting) const;

  bool WritesIsoDates() const { return Reported("DateStyle").starts_with("ISO"); }
  // The application_name under which to work for `caller`. Empty if it is to stay as it is.
  std::string LabelFor(const std::string& caller) const;

  Pipeline& pipeline() { return *pipeline_; }
  ScanRule& scan_rule() { return scan_rule_; }
  const TypeCatalog& types() const { return types_; }

  // Pipeline::Poll, except that answers to the commands below are dealt with here.
  std::optional<Reply> Poll();

  // By the server's clock, from a time limit to a reset, if both were answered since the last call.
  std::optional<Duration> TakeBusyTime();

  // Call before sending anything for a caller. The session is then dirty until a reset succeeds.
  void Dirty() { dirty_ = true; }
  // As Dirty, for a caller whose SQL may change any setting for good.
  void BeginSession();
  // SQL can put a statement of its own under the name of one of pgkeel's, and the reset would run
  // that outside the caller's transaction. After this the next reset uses none, and looks for any.
  void DistrustNames() {
    names_distrusted_ = true;
    scan_rule_.Suspect();
  }
  // A function or trigger may have run, so the next reset asks for what it cannot undo.
  void ExpectLastingState() { may_have_lasting_state_ = true; }
  // No reset will be enough: the connection must be closed.
  void Taint() { tainted_ = true; }
  bool tainted() const { return tainted_; }

  // Drops the prepared statements if they are old, or if the schema has changed. Like the next,
  // it takes the transaction's snapshot.
  void SendCacheExpiry(Command command, std::uint64_t schema_version);
  // Discards every plan, PL/pgSQL's included, unless all were made in this `context`: for this
  // caller, under these settings, since the last cache expiry. Without one it always discards,
  // and the plans that follow are kept for nobody.
  void SendCachedPlanExpiry(std::uint32_t statement, const std::string* context);
  // Makes the next SendCacheExpiry drop everything.
  void DistrustCache() {
    schema_version_.reset();
    scan_rule_.Paid();
  }

  void SendLookUp(Command command, const std::set<TypeOid>& types);
  void ForgetUserTypes() { types_.ForgetUserTypes(); }
  // Brings HasSynchronousStandby up to date.
  void SendStandbyQuestion();

  // Everything that DISCARD ALL does, except that pgkeel's prepared statements and plans stay.
  void SendReset();
  // In place of that: if the flight succeeds, the session is left as it is for this `context`.
  void PutOffReset(std::string context) { put_off_for_ = std::move(context); }
  // As SendReset, between two transactions of one lease, which stays dirty. If it is not enough,
  // the connection is tainted.
  void SendInterimReset() {
    discards_temp_ = true;
    SendReset();
    interim_reset_ = true;
  }
  // Taints the connection if it has state that even DISCARD ALL leaves, and undoes what it can.
  void SendLastingStateCheck();
  // DISCARD ALL, which must be alone in its flight.
  void SendFullReset();

 private:
  bool Reports(const char* setting) const { return Reported(setting) == "on"; }
  void NoteError();
  void NoteLanding();
  void NoteStandbysAndTime(const Reply& reply);
  void LearnType(const Reply& row);

  std::uint64_t id_;
  std::unique_ptr<Pipeline> pipeline_;
  TypeCatalog types_;
  SessionFacts facts_;
  std::string application_name_;  // as the connection was opened
  std::optional<std::uint64_t> schema_version_ = 0;
  std::optional<std::string> cached_plan_context_;
  std::optional<bool> read_only_before_session_;
  ScanRule scan_rule_;
  std::optional<double> began_at_;  // these two, in seconds
  std::optional<double> ended_at_;
  int discards_in_flight_ = 0;
  bool dirty_ = false;
  std::string unreset_for_;
  std::string put_off_for_;  // in this flight
  bool tainted_ = false;
  bool answered_ = false;
  bool may_have_lasting_state_ = false;
  bool names_distrusted_ = false;
  // Most backends never make a temporary schema. The first reset that finds one fails, and is made
  // again.
  bool discards_temp_ = false;
  bool interim_reset_ = false;  // is queued, or in this flight
  bool reset_passed_ = false;   // in this flight, whose end may still undo it
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_CONNECTION_H_
