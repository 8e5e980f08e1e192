#include "server/exchange/flight_reader.h"

#include <algorithm>
#include <utility>

#include "text/utf8.h"

namespace pgkeel {
namespace {

// libpq copies what it is given into a buffer that never shrinks.
constexpr std::size_t kCopyPieceBytes = std::size_t{128} << 10;
constexpr std::size_t kMaxCopyPlaceBytes = 200;
constexpr const char* kGuardsComplaint =
    "the transaction wrote, took a transaction id in another way, or declared a cursor WITH HOLD";

v1::Diagnostic OwnError(const char* sqlstate, const char* message) {
  v1::Diagnostic error = OwnWarning(sqlstate, message);
  error.set_severity("ERROR");
  return error;
}

bool FailedGuard(const ServerError& error, Command command) {
  return command.purpose == Purpose::kGuard && error.sqlstate() == "22P02";
}

// The line of an error's context that names the table, line and column of a COPY, if any.
std::string PlaceInCopy(const std::string& context) {
  const std::size_t start = ("\n" + context).find("\nCOPY ");
  if (start == std::string::npos) return "";
  return " At " +
         ClipUtf8(context.substr(start, context.find('\n', start) - start), kMaxCopyPlaceBytes) +
         ".";
}

}  // namespace

Task<Stopped> FlightReader::Fly(RowSink& sink) { return Launch(sink, /*always_cancel=*/false); }

Task<Stopped> FlightReader::FlyCancellable(RowSink& sink) {
  return Launch(sink, /*always_cancel=*/true);
}

Task<Stopped> FlightReader::Launch(RowSink& sink, bool always_cancel) {
  connection().TakeBusyTime();
  const TimePoint queued = Clock::now();
  pipeline().Launch();
  const TimePoint launched = Clock::now();
  CallWork& work = call_.activity().work;
  const Duration with_caller = work.with_caller;
  co_await AwaitLanding(sink, always_cancel);
  const TimePoint now = Clock::now();
  if (!pipeline().breakage()) {
    context_.cached_plan_watch.Judge(watched_, {.at = now,
                                                .taken = now - launched,
                                                .busy = connection().TakeBusyTime(),
                                                .blocked = error_ && error_->IsLockTimeout()});
  }
  watched_ = {};
  work.in_database += now - queued - (work.with_caller - with_caller);
  if (error_ || !landed_) co_return StopHere();
  flight_began_ = now;
  co_return std::nullopt;
}

Task<> FlightReader::AwaitLanding(RowSink& sink, bool always_cancel) {
  while (true) {
    landed_ = Read(sink);
    if (landed_ || pipeline().breakage()) co_return;
    const TimePoint now = Clock::now();
    TimePoint wake = kNever;
    bool held_by_caller = false;
    CheckHalt(budget_.cancel());
    if (!halt_) {
      const bool was_congested = sink.congested();
      wake = std::min(budget_.cancel(), sink.Pause(now));
      held_by_caller = sink.congested() || pipeline().wants_copy_data();
      lease_.WaitForCaller(held_by_caller);
      if (sink.congested()) pipeline().NoteBackpressure();
      if (was_congested && !sink.congested()) continue;
    } else if (sink.congested()) {
      sink.Discard();
      continue;
    } else {
      // The replies are still read, since they say whether the work was committed after all.
      const TimePoint give_up = std::min({budget_.answer(), call_.answer_by(),
                                          halt_->heard_at + context_.config.time.stall_timeout});
      wake = std::min(give_up,
                      progress_.outstanding() || always_cancel ? pipeline().Cancel(now) : kNever);
      if (now >= give_up) co_return;
    }
    co_await call_.wakeup().WaitUntil(wake);
    if (held_by_caller) call_.activity().work.with_caller += Clock::now() - now;
  }
}

// Takes the replies that have arrived. True once the flight has landed.
bool FlightReader::Read(RowSink& sink) {
  while (true) {
    if (const auto& refusal = sink.refusal(); refusal && !halt_) Halt(*refusal);
    if (sink.congested()) return false;
    std::optional<Reply> reply = connection().Poll();
    if (!reply) {
      if (FeedCopy(sink)) continue;
      return false;
    }
    if (halt_) halt_->heard_at = Clock::now();
    switch (reply->kind()) {
      case Reply::Kind::kRow:
        replies_.rows = true;
        for (bool more = reply->command().purpose == Purpose::kStatement; more;
             more = reply->NextRow())
          sink.Take(*reply, connection().types());
        break;
      case Reply::Kind::kCopyReady:
        copy_input_ = {};
        sink.BeginCopyIn();
        break;
      case Reply::Kind::kCopyData:
        sink.TakeCopyData(reply->copy_data());
        break;
      case Reply::Kind::kDone:
        OnDone(*std::move(reply), sink);
        break;
      case Reply::Kind::kError:
        OnError(*reply);
        break;
      case Reply::Kind::kLanded:
        OnLanded(sink);
        return true;
    }
  }
}

// True if there is now more to look at.
bool FlightReader::FeedCopy(RowSink& sink) {
  using Kind = RowSink::CopyInput::Kind;
  if (!pipeline().wants_copy_data() || CheckHalt(budget_.cancel())) return false;
  if (copy_input_.empty()) {
    const RowSink::CopyInput input = sink.NextCopyInput();
    if (input.kind == Kind::kEnd) pipeline().EndCopy(/*keep=*/true);
    if (input.kind != Kind::kData) return input.kind == Kind::kEnd || sink.refusal();
    copy_input_ = input.data;
  }
  const std::string_view piece = copy_input_.substr(0, kCopyPieceBytes);
  copy_input_.remove_prefix(piece.size());
  pipeline().PutCopyData(piece);
  return true;
}

void FlightReader::OnStatementDone(const Reply& reply, RowSink& sink) {
  const std::uint32_t index = reply.command().statement;
  replies_.finished = index + 1;
  if (!setup_.own_statements) call_.activity().work.NoteDone(index, reply.rows_affected());
  if (setup_.interactive) noticed_.Clear();  // the caller has had them with their statements
  sink.Take(reply, connection().types());
  PassNotices(index, sink);
  if (const auto own = own_notices_.find(index); own != own_notices_.end())
    sink.TakeNotices(index, {*own->second});
}

void FlightReader::OnDone(Reply reply, RowSink& sink) {
  const Command command = reply.command();
  replies_.any = true;
  switch (command.purpose) {
    case Purpose::kStatement:
      OnStatementDone(reply, sink);
      break;
    case Purpose::kCommit:
      if (reply.tag() == "ROLLBACK") break;
      progress_.Committed(command.statement, !pipeline().TakeReplicationCut());
      if (command.callers) OnStatementDone(reply, sink);
      PassNotices(command.statement, sink);
      noticed_.Clear();
      break;
    case Purpose::kProof:
      if (reply.tag() == "COMMIT" && !pipeline().TakeReplicationCut()) progress_.Proved();
      break;
    case Purpose::kDescribe:
    case Purpose::kTrial:
      replies_.description = std::move(reply);
      break;
    case Purpose::kQuestion:
      replies_.answer = std::move(reply);
      break;
    case Purpose::kCarry:
      replies_.carried.push_back(std::move(reply));
      break;
    case Purpose::kSurvey:
      replies_.surveyed.push_back(std::move(reply));
      break;
    case Purpose::kChanged:
      replies_.changed |= reply.Cell(0) == "t";
      break;
    case Purpose::kLimit:
      frame_.SawLimit(reply.Cell(0).value_or(""));
      break;
    case Purpose::kOutdated:
      replies_.nothing_outdated = reply.rows_affected() == 0;
      break;
    default:
      replies_.claimed |= command.purpose == Purpose::kClaim;
  }
}

void FlightReader::PassNotices(std::uint32_t statement, RowSink& sink) {
  std::vector<v1::Diagnostic> notices = Unmuted(statement, pipeline().TakeNotices());
  if (notices.empty()) return;
  AppendNotices(notices, NoticeRoom() - noticed_.ByteSizeLong(), *noticed_.mutable_notices());
  sink.TakeNotices(statement, std::move(notices));
}

std::vector<v1::Diagnostic> FlightReader::Unmuted(std::uint32_t statement,
                                                  std::vector<v1::Diagnostic> notices) const {
  std::erase_if(notices, [&](const v1::Diagnostic& notice) {
    return statement == muted_.first && notice.sqlstate() == muted_.second;
  });
  return notices;
}

std::size_t FlightReader::NoticeRoom() const {
  return std::min(kMaxNoticeBytes, context_.config.limits.max_response_bytes / 4);
}

void FlightReader::OnLanded(RowSink& sink) {
  if (const std::optional<std::uint32_t> alone = progress_.standalone(); alone && !error_) {
    progress_.Committed(*alone, !pipeline().TakeReplicationCut());
    PassNotices(*alone, sink);
  }
  // Only now does libpq know what the server last said of itself.
  const bool refused = error_ && (setup_.needs_primary ? error_command_.purpose == Purpose::kSetup
                                                       : error_->IsReadOnlyViolation());
  if (refused && !setup_.read_only && connection().ServerIsReadOnly()) {
    met_standby_ = true;
    should_move_ = lease_.SeekWritable();
  }
}

void FlightReader::OnError(const Reply& reply) {
  Command command = reply.command();
  // A failed reset is the pool's business. One that comes before the call's own commands skips
  // them, but so rarely that leaving their outcome unknown will do.
  if (command.purpose == Purpose::kReset || command.purpose == Purpose::kResetCheck ||
      command.purpose == Purpose::kOutdated || command.purpose == Purpose::kStandbys ||
      command.purpose == Purpose::kLasting || command.purpose == Purpose::kSurvey) {
    return;
  }
  if (command.purpose == Purpose::kSync) {
    const std::optional<std::uint32_t> alone = progress_.standalone();
    if (!alone) return;
    command.statement = *alone;
  }
  const ServerError& error = error_.emplace(reply.result());
  error_command_ = command;
  if (error.FromMiddlebox() && !error.IsPoolersQueueTimeout()) return;
  const bool internal = error.sqlstate().starts_with("XX");  // which can strike at any point
  progress_.Failed({.command = command,
                    .ends_session = error.EndsSession(),
                    .precedes_execution = error.PrecedesExecution() && !internal});
}

bool FlightReader::CheckHalt(TimePoint limit) {
  if (halt_) return true;
  if (Clock::now() >= limit) {
    halt_ = {.why = RanPast(budget_), .out_of_time = true, .heard_at = Clock::now()};
  } else if (call_.interruption()) {
    Halt(call_.InterruptionFailure());
  }
  return halt_.has_value();
}

void FlightReader::Halt(Failure why) {
  if (!halt_) halt_ = {.why = std::move(why), .out_of_time = false, .heard_at = Clock::now()};
}

void FlightReader::ResumeAt(std::uint32_t index) {
  progress_.ResumeAt(index);
  error_.reset();
  noticed_.Clear();
  pipeline().TakeNotices();
  flight_began_ = Clock::now();
}

void FlightReader::Restart() {
  progress_ = {};
  replies_ = {};
  halt_.reset();
  met_standby_ = should_move_ = names_types_ = false;
  own_notices_.clear();
  muted_ = {};
  pipeline().TakeReplicationCut();
  ResumeAt(0);
}

void FlightReader::RetractError() {
  progress_.ResumeAt(error_command_.statement);
  error_.reset();
  pipeline().TakeNotices();
}

Stop FlightReader::StopHere() {
  const bool can_continue = error_ && !pipeline().breakage() && !pipeline().flying() &&
                            !timed_out() && !CheckHalt(budget_.stop());
  return {
      .cause = Cause(), .error = error_, .command = error_command_, .can_continue = can_continue};
}

bool FlightReader::found_dead() const {
  const std::optional<Breakage>& breakage = pipeline().breakage();
  return breakage && breakage->ByTheOtherSide() && !replies_.any;
}

bool FlightReader::timed_out() const {
  if (out_of_time()) return true;
  // A statement may also set a shorter statement_timeout of its own. The slack allows for the
  // rounding of ours, and for clocks that run at slightly different rates.
  const Duration slack = 2ms + frame_.statement_timeout() / 500;
  return error_ && error_->IsCancel() && Clock::now() >= budget_.stop() - slack;
}

// PostgreSQL has one SQLSTATE for its timer and for a cancel.
bool FlightReader::RanPastOwnLimit() const {
  const Duration own = frame_.callers_limit();
  return error_ && error_->IsInterruption() && own > 0s &&
         Clock::now() - flight_began_ >= own * 99 / 100;
}

Failure FlightReader::Unconfirmed() const {
  Failure failure = halt_ ? halt_->why
                          : Transient(v1::FAILURE_CODE_CONNECTION_FAILED,
                                      "The wait for a commit was cut short.", "");
  failure.set_suggestion(
      "Check in pg_stat_replication that the standbys in synchronous_standby_names are connected "
      "and keeping up.");
  failure.mutable_message()->append(
      " The primary has committed, but its synchronous standby has not confirmed that.");
  return failure;
}

Failure FlightReader::Cause() const {
  const std::optional<Breakage>& breakage = pipeline().breakage();
  const bool refused = halt_ && halt_->why.code() == v1::FAILURE_CODE_RESULT_TOO_LARGE;
  if (refused) return halt_->why;
  if (breakage && breakage->kind == Breakage::Kind::kOversized) {
    return RowTooLarge(context_.config.limits.max_response_bytes);
  }
  if (error_ && !error_->EndsSession() && !(error_->IsCancel() && (halt_ || timed_out()))) {
    if (setup_.guarded && error_->IsReadOnlyViolation())
      return CallerIsReadOnly(error_->diagnostic().message() + ".");
    if (FailedGuard(*error_, error_command_))
      return CallerIsReadOnly(std::string(kGuardsComplaint) + ".");
    if (!RanPastOwnLimit()) return error_->ToFailure();
    return Transient(v1::FAILURE_CODE_TIMEOUT,
                     "The statement ran past a statement_timeout that the call's own SQL set.",
                     "Raise that setting, or make the work faster.");
  }
  if (halt_) return halt_->why;
  if (timed_out()) return RanPast(budget_);
  if (!breakage) {
    return Transient(v1::FAILURE_CODE_CONNECTION_FAILED, "The database did not confirm the commit.",
                     "Check the database's log.");
  }
  if (breakage->kind == Breakage::Kind::kTimedOut) {
    return Transient(v1::FAILURE_CODE_TIMEOUT,
                     "PostgreSQL ended the session: " + breakage->cause + ".",
                     "Keep transactions short, or raise the limit that it names.");
  }
  return Transient(v1::FAILURE_CODE_CONNECTION_FAILED,
                   "The connection to the database was lost: " + breakage->cause + ".",
                   "If this persists, check the database and the network.",
                   context_.config.health.probe_interval);
}

Failure FlightReader::Explain(const Stop& stop, std::uint32_t first, std::uint32_t end) const {
  const bool unconfirmed = progress_.Unconfirmed(end - 1);
  Failure failure = unconfirmed ? Unconfirmed() : stop.cause;
  if (progress_.committed() < end) {
    if (!setup_.interactive || replies_.finished >= end)
      *failure.mutable_notices() = noticed_.notices();
    AppendNotices(Unmuted(stop.command.statement, pipeline().notices()),
                  NoticeRoom() - noticed_.ByteSizeLong(), *failure.mutable_notices());
  }
  if (stop.error && (!unconfirmed || stop.command.statement < end)) {
    *failure.mutable_postgres() = stop.error->diagnostic();
    if (FailedGuard(*stop.error, stop.command))
      *failure.mutable_postgres() = OwnError("25006", kGuardsComplaint);
    const Purpose purpose = stop.command.purpose;
    if (purpose == Purpose::kStatement || purpose == Purpose::kDescribe ||
        purpose == Purpose::kTrial || purpose == Purpose::kRecheck) {
      if (!failure.has_statement_index()) failure.set_statement_index(stop.command.statement);
      if (failure.code() == v1::FAILURE_CODE_QUERY_ERROR)
        failure.mutable_message()->append(PlaceInCopy(stop.error->diagnostic().context()));
      if (names_types_ && stop.error->sqlstate() == "XX000") {
        failure.set_suggestion("Check that param_types has only OIDs of this database's types.");
      }
    } else if (IsSetup(purpose) && failure.code() == v1::FAILURE_CODE_QUERY_ERROR) {
      failure.set_suggestion("Check the names and values in the call's options and settings.");
    }
    if (should_move_) failure.set_retryable(true);
  } else if (out_of_time() && pipeline().flying() && failure.code() == v1::FAILURE_CODE_TIMEOUT) {
    failure.mutable_message()->append(" The database did not answer in time, even to a cancel.");
  }
  SetOutcome(failure, progress_.OutcomeOf(first, end), setup_.repeatable());
  return failure;
}

}  // namespace pgkeel
