// Launches a call's flights and reads the replies within its budget. It records how far the call
// came, and from that explains a failure.
#ifndef PGKEEL_SERVER_EXCHANGE_FLIGHT_READER_H_
#define PGKEEL_SERVER_EXCHANGE_FLIGHT_READER_H_

#include <cstdint>
#include <map>
#include <optional>
#include <string_view>

#include "server/exchange/frame.h"
#include "server/exchange/progress.h"
#include "server/exchange/stop.h"
#include "server/pool/lease.h"
#include "server/results/row_sink.h"

namespace pgkeel {

class FlightReader {
 public:
  FlightReader(ExchangeContext& context, Call& call, const Budget& budget, const CallSetup& setup,
               Lease& lease, Frame& frame)
      : context_(context),
        call_(call),
        budget_(budget),
        setup_(setup),
        lease_(lease),
        frame_(frame) {}

  // Sends what is queued and reads the replies. It stops at an error, a lost connection, or a
  // halt that PostgreSQL did not answer in time.
  Task<Stopped> Fly(RowSink& sink);
  // As Fly, for a flight that is worth cancelling although it has none of the caller's statements.
  Task<Stopped> FlyCancellable(RowSink& sink);

  // Set if the call must start nothing more: its time is up, or it was interrupted.
  Stopped Halted() { return CheckHalt(budget_.stop()) ? Stopped(StopHere()) : std::nullopt; }
  void Halt(Failure why);  // the first reason stands
  // For work that cannot go on although no flight has failed: as the connection and the call stand.
  Stop StopHere();

  // Forgets the last error, and carries on with statement `index`.
  void ResumeAt(std::uint32_t index);
  // The same for an error that the caller will never hear of, in a transaction that goes on.
  void RetractError();
  // Forgets everything, for a session's next step, whose statements are numbered from 0 again.
  void Restart();
  // Gives statement `index` a notice of pgkeel's own, should it succeed. `notice` must last.
  void AddNotice(std::uint32_t index, const v1::Diagnostic& notice) {
    own_notices_[index] = &notice;
  }

  // Keeps statement `index`'s notices of this SQLSTATE from the caller.
  void MuteNotice(std::uint32_t index, std::string_view sqlstate) { muted_ = {index, sqlstate}; }

  // What came back so far.
  struct Replies {
    bool any = false;                  // some command has succeeded
    std::uint32_t finished = 0;        // the last of the caller's statements that has, plus one
    bool claimed = false;              // a kClaim command has
    bool nothing_outdated = false;     // the last kOutdated command found no function
    bool rows = false;                 // one of the caller's statements has returned a row
    bool changed = false;              // a kChanged command said so
    std::vector<Reply> carried;        // to the kCarry commands
    std::vector<Reply> surveyed;       // to the kSurvey commands
    std::optional<Reply> description;  // of the last statement that was described
    std::optional<Reply> answer;       // to the last question
  };
  Replies& replies() { return replies_; }
  const Replies& replies() const { return replies_; }
  Progress& progress() { return progress_; }
  const Progress& progress() const { return progress_; }
  CachedPlanWatch::Flight& watched() { return watched_; }  // the statements of the next flight
  const std::optional<ServerError>& error() const { return error_; }
  Command error_command() const { return error_command_; }

  // The caller chose some parameter's type, which may explain an internal error.
  void NoteNamedTypes() { names_types_ = true; }
  // With PostgreSQL's words, and the outcome of statements [first, end).
  Failure Explain(const Stop& stop, std::uint32_t first, std::uint32_t end) const;

  // The connection died before PostgreSQL had said anything of this call's.
  bool found_dead() const;
  bool timed_out() const;  // by the budget
  // The server is read-only and so of no use.
  bool met_standby() const { return met_standby_; }
  // And the pool is looking for one that is not.
  bool should_move() const { return should_move_; }

 private:
  // Why the call is stopping.
  struct Halting {
    Failure why;
    bool out_of_time;
    TimePoint heard_at;  // the halt, or the last reply since
  };

  Connection& connection() const { return lease_.connection<Connection>(); }
  Pipeline& pipeline() const { return connection().pipeline(); }
  Task<Stopped> Launch(RowSink& sink, bool always_cancel);
  Task<> AwaitLanding(RowSink& sink, bool always_cancel);
  bool CheckHalt(TimePoint limit);
  bool Read(RowSink& sink);
  bool FeedCopy(RowSink& sink);
  void OnStatementDone(const Reply& reply, RowSink& sink);
  void OnDone(Reply reply, RowSink& sink);
  void OnError(const Reply& reply);
  void OnLanded(RowSink& sink);
  void PassNotices(std::uint32_t statement, RowSink& sink);
  std::vector<v1::Diagnostic> Unmuted(std::uint32_t statement,
                                      std::vector<v1::Diagnostic> notices) const;
  std::size_t NoticeRoom() const;
  bool out_of_time() const { return halt_ && halt_->out_of_time; }
  bool RanPastOwnLimit() const;
  Failure Cause() const;
  Failure Unconfirmed() const;

  ExchangeContext& context_;
  Call& call_;
  const Budget& budget_;
  const CallSetup& setup_;
  Lease& lease_;
  Frame& frame_;

  Progress progress_;
  Replies replies_;
  CachedPlanWatch::Flight watched_;
  std::optional<ServerError> error_;
  Command error_command_{Purpose::kSync};
  std::optional<Halting> halt_;
  TimePoint flight_began_ = Clock::now();
  bool landed_ = false;  // the last flight has
  bool met_standby_ = false;
  bool should_move_ = false;
  bool names_types_ = false;
  std::map<std::uint32_t, const v1::Diagnostic*> own_notices_;
  std::pair<std::uint32_t, std::string_view> muted_;
  std::string_view copy_input_;  // what is left of the last that the sink gave
  v1::Result noticed_;           // the notices so far, in case the transaction fails
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_FLIGHT_READER_H_
