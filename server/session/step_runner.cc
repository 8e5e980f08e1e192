#include "server/session/step_runner.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>
#include <vector>

#include "server/exchange/flights.h"
#include "server/session/surveyor.h"

namespace pgkeel {
namespace {

using Control = SessionEffects::Control;

// Bounds the time for which queueing them keeps the loop.
constexpr std::uint32_t kMaxPerFlight = 1000;

// What PostgreSQL says when its own implicit transaction is ended.
const v1::Diagnostic& NoTransactionWarning() {
  static const v1::Diagnostic kWarning = OwnWarning("25P01", "there is no transaction in progress");
  return kWarning;
}

// The answer to the commit of a transaction that `cause` aborted. PostgreSQL's is a quiet ROLLBACK.
Failure CannotCommit(const Failure& cause) {
  Failure failure = Permanent(
      cause.code(),
      "The transaction cannot commit, because a statement in it failed: " + cause.message(),
      "Run the transaction again, or use ROLLBACK TO SAVEPOINT before you commit.");
  failure.set_retryable(cause.retryable());
  if (cause.has_postgres()) *failure.mutable_postgres() = cause.postgres();
  failure.set_outcome(v1::OUTCOME_ROLLED_BACK);
  return failure;
}

bool JoinsFlight(const PlannedStatement& statement) {
  const SessionEffects& effects = statement.kind.session;
  return effects.control == Control::kNone &&
         effects.placement != SessionEffects::Placement::kOnlyCallers;
}

}  // namespace

StepRunner::StepRunner(Exchange& exchange, Call& call, SessionState& state)
    : exchange_(exchange), call_(call), state_(state), carrier_(exchange, state) {
  frame().BeginSession();
  if (frame().sets_settings_per_transaction()) state_.NeverPin();
}

void StepRunner::BeginWithFirstStatement() {
  begin_owed_ = true;
  state_.set_block(Block::kCallers);
}

Task<std::optional<Failure>> StepRunner::Run(Statements statements, RowSink& sink,
                                             const std::string* doubtful_script) {
  statements_ = statements;
  sink_ = &sink;
  first_ = next_ = end_ = 0;
  commit_refused_ = false;
  exchange_.BeginStep(/*may_use_cache=*/!state_.MayHaveOwnObjects());
  co_await FindSettingNames(exchange_, statements, state_);
  const bool names_state = std::ranges::any_of(
      statements, [](const PlannedStatement& one) { return one.kind.session.Pins(); });
  if ((state_.pinned() || names_state) && exchange_.setup().keeps_state() &&
      !std::exchange(typings_private_, true))
    sender().KeepTypingsPrivate();

  Stopped stop = exchange_.Halted();
  if (!stop) carrier_.Apply();
  if (!stop && doubtful_script != nullptr) stop = co_await CheckSyntax(*doubtful_script);
  while (!stop && next_ < statements.size()) stop = co_await Advance();
  // A step without statements still shows whether its settings can be applied.
  if (!stop && statements.empty() && exchange_.flying()) stop = co_await exchange_.Fly(sink);

  finished_ = exchange_.replies().finished;
  committed_ = exchange_.progress().committed() > 0;
  statement_failed_ = stop && stop->can_continue && !IsSetup(stop->command.purpose);
  settings_refused_ = stop && stop->can_continue && stop->command.purpose == Purpose::kCarry &&
                      stop->error && !stop->error->IsCancel();
  std::optional<Failure> failure;
  if (stop) failure = Explain(*stop);
  Conclude(failure);
  co_return failure;
}

// Brings the state up to date with what the step did.
void StepRunner::Conclude(const std::optional<Failure>& failure) {
  carrier_.Confirm();
  Transaction transaction = block() == Block::kNone ? Transaction::kNone : Transaction::kOpen;
  if (frame().aborted()) transaction = Transaction::kFailed;
  if (failure) {
    transaction = TransactionAfter(*failure);
    state_.NoteUndone();
    frame().DoubtCachedPlans();
    if (own_limit_ == OwnLimit::kTouched) own_limit_ = OwnLimit::kUnread;
  }
  const bool unsure = exchange_.flying() && !exchange_.broken();
  for (std::uint32_t i = 0; i < end_; ++i) {
    const Classification& kind = statements_[i].kind;
    state_.NoteResult(kind.session, kind.effects.outlives_reset && (i <= finished_ || unsure),
                      i < finished_ || (unsure && kind.session.Pins()));
  }
  state_.set_transaction(transaction);
  if (transaction != Transaction::kFailed) aborted_by_.reset();
  if (transaction == Transaction::kFailed && !aborted_by_) aborted_by_ = failure;
  if (LearnFromSurvey(exchange_, state_)) own_limit_ = OwnLimit::kKnown;
  exchange_.PublishChanges();
}

// Statement `index` is about to be queued.
void StepRunner::Reach(std::uint32_t index) {
  const PlannedStatement& statement = statements_[index];
  const Suspicion::Of suspicion = SuspicionOf(statement);
  end_ = index + 1;
  state_.NoteSent(suspicion, statement.kind.suspicion, statement.kind.session);
  if (statement.kind.effects.rolls_back) state_.NoteUndone();
  if (suspicion == Suspicion::Of::kNothing) return;
  sender().DoubtMeaning();
  exchange_.connection().ExpectLastingState();
  // It may deallocate what is cached, or prepare what the cache's expiry would deallocate.
  if (suspicion != Suspicion::Of::kSetting) frame().BypassCache();
}

Task<Stopped> StepRunner::Advance() {
  Stopped stop = co_await Prepare();
  if (stop) co_return stop;
  Reach(next_);
  const SessionEffects& effects = next().kind.session;
  if (block() != Block::kCallers && effects.placement == SessionEffects::Placement::kOnlyCallers) {
    // It fails, and takes the implicit transaction with it.
    if (block() == Block::kImplicit) frame().Rollback();
    co_return co_await RunBare();
  }
  if (effects.control == Control::kBegin && block() != Block::kCallers)
    co_return co_await RunBegin();
  if (effects.control != Control::kNone && effects.control != Control::kBegin) {
    if (block() == Block::kNone) co_return co_await RunBare();
    if (block() == Block::kImplicit) flight().AddNotice(next_, NoTransactionWarning());
    if (effects.control == Control::kRollback || frame().aborted())
      co_return co_await RunRollback();
    co_return co_await RunCommit();
  }
  if (block() == Block::kNone && statements_.size() == 1) co_return co_await RunAlone();
  co_return co_await RunPlain();
}

// The step's only statement, outside a transaction. Until it has returned a row, it can be rolled
// back and run again without the caller seeing that.
Task<Stopped> StepRunner::RunAlone() {
  const PlannedStatement& statement = next();
  if (statement.kind.session.placement == SessionEffects::Placement::kUnwanted)
    co_return co_await RunBare();
  if (IsKnownToStandAlone(exchange_, statement)) co_return co_await RunStandalone();
  sender().set_repeatable(frame().uses_cache() && statement.kind.is_query);
  Stopped stop = co_await RunPlain();
  sender().set_repeatable(false);
  if (!stop || !stop->can_continue || exchange_.progress().committed() > 0) co_return stop;
  const bool stands_alone = IsFoundToStandAlone(exchange_, statement, *stop);
  if (!stands_alone && (exchange_.replies().rows || !sender().BlameCache(*stop))) co_return stop;
  sink_->RestartAt(0);
  exchange_.ResumeAt(0);
  frame().DoubtCachedPlans();
  state_.set_block(Block::kNone);
  next_ = 0;
  if (stands_alone) co_return co_await RunStandalone();
  co_return co_await RunPlain();
}

// PostgreSQL runs no part of a text that it cannot parse. Asked to prepare all of it, it names the
// mistake, or else objects to there being several statements.
Task<Stopped> StepRunner::CheckSyntax(const std::string& script) {
  if (Stopped halt = exchange_.Halted()) co_return halt;
  Pipeline& pipeline = exchange_.pipeline();
  const bool undoable = state_.transaction() == Transaction::kOpen;
  const Command around{.purpose = Purpose::kSetup};
  if (undoable) pipeline.Send(around, "SAVEPOINT pgkeel_trial", {});
  pipeline.SendPrepare({.purpose = Purpose::kDescribe}, "", script.c_str(), {});
  Stopped stop = co_await flight().FlyCancellable(*sink_);
  if (!stop) co_return flight().StopHere();
  if (!stop->can_continue || !stop->error || !stop->error->IsOfSeveralStatements()) co_return stop;
  flight().RetractError();
  if (!undoable) co_return std::nullopt;
  pipeline.Send(around, "ROLLBACK TO pgkeel_trial", {});
  pipeline.Send(around, "RELEASE pgkeel_trial", {});
  co_return co_await exchange_.Fly(*sink_);
}

// Brings what pgkeel knows of the session up to date.
Task<Stopped> StepRunner::Prepare() {
  if (Stopped halt = exchange_.Halted()) co_return halt;
  const std::uint64_t version = exchange_.context().schema_version;
  if (std::exchange(schema_version_, version) != version && state_.pinned())
    exchange_.connection().ForgetUserTypes();
  if (exchange_.connection().Reported("client_encoding") != "UTF8" && !frame().aborted()) {
    // A function changed it out of sight, and the caller's text is UTF-8 all the same.
    exchange_.Send({.purpose = Purpose::kSetup, .statement = next_},
                   "SET client_encoding = 'UTF8'");
    Stopped stop = co_await exchange_.Fly(*sink_);
    if (stop) co_return stop;
  }
  const bool pooled = exchange_.connection().facts().behind_pooler && block() == Block::kNone;
  if (own_limit_ != OwnLimit::kUnread || frame().aborted()) co_return std::nullopt;
  if (pooled) {
    frame().SawLimit("0");  // it can only have been local
  } else {
    exchange_.Send({.purpose = Purpose::kLimit, .statement = next_}, "SHOW statement_timeout");
    Stopped stop = co_await exchange_.Fly(*sink_);
    if (stop) co_return stop;
  }
  own_limit_ = block() == Block::kNone ? OwnLimit::kKnown : OwnLimit::kTouched;
  co_return exchange_.Halted();
}

void StepRunner::OpenBlock() {
  if (block() != Block::kNone && !begin_owed_) {
    frame().LimitTime(next_);
    return;
  }
  // A query keeps the settings' values out of PostgreSQL's views, but takes the snapshot.
  const bool may_query = std::exchange(begin_owed_, false) && next().kind.effects.takes_snapshot;
  if (block() == Block::kNone) state_.set_block(Block::kImplicit);
  frame().Begin(next_, may_query ? Frame::Opening::kQuery : Frame::Opening::kWithoutSnapshot);
  frame().ApplySettings(next_);
}

// Queues the statements from `next_` that can share a flight.
Task<Stopped> StepRunner::QueuePlain() {
  // In an aborted transaction only a statement that is sent by itself can succeed.
  const std::uint32_t most =
      std::min(Count(statements_), next_ + (frame().aborted() ? 1 : kMaxPerFlight));
  OpenBlock();
  for (std::uint32_t i = next_; i < most && (i == next_ || JoinsFlight(statements_[i])); ++i) {
    const PlannedStatement& statement = statements_[i];
    const Effects& effects = statement.kind.effects;
    if (own_limit_ == OwnLimit::kKnown &&
        (effects.sets == Effects::Sets::kAnySetting || effects.runs_user_code))
      own_limit_ = OwnLimit::kTouched;
    Reach(i);
    frame().Approach(statement, i);
    Stopped stop = co_await BindAndExecute(exchange_, statement, i, *sink_);
    if (stop) co_return stop;
    carrier_.Restore(statement, i);
    if (block() == Block::kCallers || i + 1 < statements_.size())
      frame().ReadTimeLimit(statement, i);
    // After these the time limit is set again, since they may bring back an old one.
    if (effects.rolls_back || statement.kind.session.resets) break;
  }
  co_return std::nullopt;
}

Task<Stopped> StepRunner::RunPlain() {
  while (true) {
    Stopped stop = co_await QueuePlain();
    const bool commits = !stop && block() == Block::kImplicit && end_ == statements_.size();
    if (commits) {
      exchange_.Commit(end_ - 1);
      FollowEnding();
    }
    if (!stop) stop = co_await exchange_.Fly(*sink_);
    if (stop && sender().RetractRecheck(*stop)) {
      // The types that an earlier call found no longer fit, and trying them has been undone.
      sender().changes().writes = true;
      frame().DoubtCachedPlans();
      sink_->Reconsider();
      if (sender().StartsOverAfter(stop->command)) state_.set_block(Block::kNone);
      next_ = stop->command.statement;
      continue;
    }
    if (commits) co_return co_await Committed(std::move(stop));
    if (stop) co_return stop;
    next_ = end_;
    co_return Undelivered();
  }
}

Task<Stopped> StepRunner::RunStandalone() {
  state_.set_block(Block::kImplicit);
  own_limit_ = OwnLimit::kTouched;
  Stopped stop = co_await FlyStandalone(exchange_, next(), next_, *sink_);
  co_return co_await Committed(std::move(stop));
}

// For a statement that writes nothing and takes no time, and so needs no transaction or limit.
Task<Stopped> StepRunner::RunBare() {
  frame().Follow(Frame::Phase::kBeforeSnapshot);
  sender().Execute(next(), {.types = next().shape.types}, next_);
  Stopped stop = co_await exchange_.Fly(*sink_);
  if (stop) co_return stop;
  Ended();
  co_return Undelivered();
}

Task<Stopped> StepRunner::RunBegin() {
  const bool is_new = block() == Block::kNone;
  if (is_new) frame().Follow(Frame::Phase::kBeforeSnapshot);
  // This BEGIN finds a transaction that pgkeel began, of which PostgreSQL warns.
  if (!is_new) flight().MuteNotice(next_, "25001");
  const bool wrote = sender().changes().writes;
  sender().Execute(next(), {.types = next().shape.types}, next_);
  sender().changes().writes = wrote;
  if (is_new) frame().CompleteBegin(next().kind.session, next_);
  Stopped stop = co_await FlyAndDeliver();
  if (stop) co_return stop;
  state_.set_block(Block::kCallers);
  ++next_;
  co_return std::nullopt;
}

Task<Stopped> StepRunner::RunCommit() {
  if (block() == Block::kCallers) state_.set_block(Block::kEnding);
  exchange_.Commit(next_, &next());
  FollowEnding();
  Stopped stop = co_await exchange_.Fly(*sink_);
  co_return co_await Committed(std::move(stop));
}

Task<Stopped> StepRunner::RunRollback() {
  if (block() == Block::kCallers) state_.set_block(Block::kEnding);
  sender().Execute(next(), {.types = next().shape.types}, next_);
  FollowEnding();
  Stopped stop = co_await FlyAndDeliver();
  if (stop) co_return stop;
  commit_refused_ = next().kind.session.control != Control::kRollback;
  if (commit_refused_) co_return flight().StopHere();
  Ended();
  co_return std::nullopt;
}

Task<Stopped> StepRunner::FlyAndDeliver() {
  Stopped stop = co_await exchange_.Fly(*sink_);
  co_return stop ? stop : Undelivered();
}

// Queues what follows the end of a transaction.
void StepRunner::FollowEnding() {
  if (const SessionEffects& effects = statements_[end_ - 1].kind.session; effects.chains) {
    frame().Follow(Frame::Phase::kBeforeSnapshot);
    frame().CompleteBegin(effects, end_);
    return;
  }
  const bool last = end_ == statements_.size();
  const bool asks = last && state_.question() != SessionState::Question::kNone;
  if (last && !asks && !state_.WillKeepConnection()) {
    exchange_.Reset();
    return;
  }
  exchange_.AskAfterCommit();
  if (asks) SendSurvey(exchange_, state_);
}

// After the flight of a commit, of which `flown` came: stops unless the commit is confirmed.
Task<Stopped> StepRunner::Committed(Stopped flown) {
  const bool landed = !flown;
  Stopped stop = co_await exchange_.Conclude(flown, first_, end_, *sink_);
  if (!stop) stop = Undelivered();
  if (stop) co_return stop;
  // What followed the commit may have been cut short, which matters only if more is to come.
  const bool more = end_ < statements_.size() || statements_[end_ - 1].kind.session.chains;
  Ended();
  if (!landed || !exchange_.landed()) state_.set_block(Block::kNone);
  co_return more ? flown : std::nullopt;
}

// The statements up to `end_` have ended a transaction, and perhaps chained another.
void StepRunner::Ended() {
  first_ = next_ = end_;
  const bool open = exchange_.connection().transaction() != Connection::Transaction::kNone;
  state_.set_block(open ? Block::kCallers : Block::kNone);
  frame().Follow(open ? Frame::Phase::kBeforeSnapshot : Frame::Phase::kNone);
  if (own_limit_ == OwnLimit::kTouched) own_limit_ = OwnLimit::kUnread;
}

// Set unless the caller gets all that the statements returned.
Stopped StepRunner::Undelivered() {
  if (const std::optional<Failure>& refusal = sink_->refusal()) flight().Halt(*refusal);
  return sink_->refusal() || sink_->discarded() ? Stopped(flight().StopHere()) : std::nullopt;
}

Failure StepRunner::Explain(const Stop& stop) {
  const std::uint32_t last = std::max(Count(statements_), 1U) - 1;
  Failure failure = commit_refused_ ? CannotCommit(aborted_by_.value_or(InvalidRequest("", "")))
                                    : exchange_.Explain(stop, first_, std::max(end_, first_ + 1));
  if (!failure.has_statement_index() && !statements_.empty()) {
    failure.set_statement_index(std::min({finished_, std::max(end_, next_ + 1) - 1, last}));
  }
  const std::uint32_t committed = flight().progress().committed();
  if (committed > 0 && committed <= last && !flight().progress().Unconfirmed(committed - 1)) {
    failure.mutable_message()->append(fmt::format(
        " An earlier part of the step, up to statement {}, is committed.", committed - 1));
    if (failure.outcome() != v1::OUTCOME_UNKNOWN)
      SetOutcome(failure, v1::OUTCOME_UNKNOWN, exchange_.setup().read_only);
  }
  return failure;
}

SessionState::Transaction StepRunner::TransactionAfter(const Failure& failure) const {
  const bool landed = exchange_.landed();
  const Connection::Transaction actual = exchange_.connection().transaction();
  const bool open = landed && actual == Connection::Transaction::kOpen;
  if (commit_refused_ && landed)  // after AND CHAIN, another has begun
    return open ? Transaction::kOpen : Transaction::kNone;
  if (block() == Block::kEnding) {
    // A COMMIT or ROLLBACK that fails still ends its transaction, unless it could not be parsed.
    const bool unparsed = landed && actual == Connection::Transaction::kAborted &&
                          failure.postgres().sqlstate() == "42601";
    return unparsed ? Transaction::kFailed : Transaction::kNone;
  }
  if (block() != Block::kCallers || exchange_.broken()) return Transaction::kNone;
  return open && end_ == 0 ? Transaction::kOpen : Transaction::kFailed;
}

void StepRunner::FailTransaction(const Failure& cause) {
  state_.set_transaction(Transaction::kFailed);
  if (!aborted_by_) aborted_by_ = cause;
}

}  // namespace pgkeel
