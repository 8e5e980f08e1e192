#include "server/session/step_runner.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "server/exchange/binding.h"
#include "server/exchange/flights.h"
#include "server/postgres/maintenance.h"

namespace pgkeel {
namespace {

using Control = SessionEffects::Control;

// Bounds the time for which queueing them keeps the loop.
constexpr std::uint32_t kMaxPerFlight = 1000;

constexpr const char* kHoldsLocks =
    "SELECT EXISTS (SELECT FROM pg_catalog.pg_lock_status() "
    "WHERE locktype = 'advisory' AND pid = pg_catalog.pg_backend_pid())";

// What PostgreSQL says when its own implicit transaction is ended.
const v1::Diagnostic& NoTransactionWarning() {
  static const v1::Diagnostic kWarning = OwnWarning("25P01", "there is no transaction in progress");
  return kWarning;
}

class NoRowsMeanwhile final : public NoRows {
 public:
  explicit NoRowsMeanwhile(const Meanwhile& meanwhile) : meanwhile_(meanwhile) {}
  TimePoint Pause(TimePoint now) override { return meanwhile_(now).value_or(kNever); }

 private:
  const Meanwhile& meanwhile_;
};

bool JoinsFlight(const PlannedStatement& statement) {
  const SessionEffects& effects = statement.kind.session;
  return effects.control == Control::kNone && effects.block != SessionEffects::Block::kOnlyCallers;
}

}  // namespace

StepRunner::StepRunner(Exchange& exchange, Call& call)
    : exchange_(exchange), call_(call), settings_(exchange) {
  exchange_.frame().BeginSession();
}

Task<std::optional<Failure>> StepRunner::Run(const StepPlan& plan, StepSink& sink,
                                             bool keeps_lease) {
  const Statements statements = statements_ = plan.statements();
  sink_ = &sink;
  keeps_lease_ = keeps_lease;
  first_ = next_ = end_ = 0;
  verdict_.reset();
  flight().Restart();
  if (keeps_lease && !std::exchange(typings_private_, true))
    exchange_.statements().KeepTypingsPrivate();

  bool going = true;
  if (!settings_applied_) {
    going = !flight().Halted();
    if (going) going = co_await settings_.Apply(sink);
    settings_applied_ = going;
  }
  if (const std::string* script = plan.doubtful_syntax(); going && script != nullptr)
    going = co_await CheckSyntax(*script);
  while (going && next_ < statements.size()) going = co_await Advance();

  finished_ = flight().replies().finished;
  committed_ = flight().progress().committed() > 0;
  const bool unsure = exchange_.pipeline().flying() && !exchange_.pipeline().breakage();
  for (std::uint32_t i = 0; i < end_; ++i) {
    const SessionEffects& effects = statements[i].kind.session;
    pins_.Note(effects, i < finished_ || (unsure && effects.Pins()));
  }
  std::optional<Failure> failure;
  if (going) {
    state_ = block_ == Block::kNone ? v1::TRANSACTION_STATE_NONE : v1::TRANSACTION_STATE_OPEN;
    if (exchange_.frame().aborted()) state_ = v1::TRANSACTION_STATE_FAILED;
  } else {
    failure = Explain();
    state_ = StateAfter(*failure);
    exchange_.frame().DoubtPlans();
    if (own_limit_ == OwnLimit::kTouched) own_limit_ = OwnLimit::kUnread;
  }
  if (state_ != v1::TRANSACTION_STATE_FAILED) aborted_by_.reset();
  if (state_ == v1::TRANSACTION_STATE_FAILED && !aborted_by_) aborted_by_ = failure;
  if (exchange_.statements().changes().schema) exchange_.connection().ForgetUserTypes();
  if (state_ == v1::TRANSACTION_STATE_NONE) exchange_.PublishChanges();
  co_return failure;
}

Task<bool> StepRunner::Advance() {
  const bool prepared = co_await Prepare();
  if (!prepared) co_return false;
  end_ = next_ + 1;
  const SessionEffects& effects = next().kind.session;
  const bool alone = block_ == Block::kNone && statements_.size() == 1;
  if (block_ != Block::kCallers && effects.block == SessionEffects::Block::kOnlyCallers) {
    exchange_.frame().Rollback();  // it fails, and takes the implicit transaction with it
    co_return co_await RunBare();
  }
  if (effects.control == Control::kBegin && block_ != Block::kCallers)
    co_return co_await RunBegin();
  if (effects.control != Control::kNone && effects.control != Control::kBegin) {
    if (block_ == Block::kNone) co_return co_await RunBare();
    if (block_ == Block::kImplicit) flight().AddNotice(next_, NoTransactionWarning());
    if (effects.control == Control::kRollback || exchange_.frame().aborted())
      co_return co_await RunRollback();
    co_return co_await RunCommit();
  }
  if (alone && effects.block == SessionEffects::Block::kUnwanted) co_return co_await RunBare();
  if (alone && IsKnownToStandAlone(exchange_, next())) co_return co_await RunStandalone();

  const bool ran = co_await RunPlain();
  if (ran || !alone || !flight().CanContinue() || !IsFoundToStandAlone(exchange_, statements_[0]))
    co_return ran;
  sink_->RestartAt(0);
  exchange_.ResumeAt(0);
  exchange_.frame().DoubtPlans();
  co_return co_await RunStandalone();
}

// PostgreSQL runs no part of a text that it cannot parse. Asked to prepare all of it, it names the
// mistake, or else objects to there being several statements.
Task<bool> StepRunner::CheckSyntax(const std::string& script) {
  if (flight().Halted()) co_return false;
  Pipeline& pipeline = exchange_.pipeline();
  const bool undoable = state_ == v1::TRANSACTION_STATE_OPEN;
  const Step around{.role = Role::kSetup};
  if (undoable) pipeline.Send(around, "SAVEPOINT pgkeel_trial", {});
  pipeline.SendPrepare({.role = Role::kDescribe}, "", script.c_str(), {});
  co_await flight().FlyCancellable(*sink_);
  const std::optional<ServerError>& error = flight().error();
  if (!error || !error->IsOfSeveralStatements() || !flight().CanContinue()) co_return false;
  flight().RetractError();
  if (!undoable) co_return true;
  pipeline.Send(around, "ROLLBACK TO pgkeel_trial", {});
  pipeline.Send(around, "RELEASE pgkeel_trial", {});
  co_return co_await exchange_.Fly(*sink_);
}

// Brings what pgkeel knows of the session up to date.
Task<bool> StepRunner::Prepare() {
  if (flight().Halted()) co_return false;
  const std::uint64_t version = exchange_.context().schema_version;
  if (std::exchange(schema_version_, version) != version && pins_.any())
    exchange_.connection().ForgetUserTypes();
  if (exchange_.connection().Reported("client_encoding") != "UTF8" &&
      !exchange_.frame().aborted()) {
    // A function changed it out of sight, and the caller's text is UTF-8 all the same.
    exchange_.pipeline().Send({.role = Role::kSetup, .statement = next_},
                              "SET client_encoding = 'UTF8'", {});
    const bool restored = co_await exchange_.Fly(*sink_);
    if (!restored) co_return false;
  }
  const bool pooled = exchange_.connection().facts().behind_pooler && block_ == Block::kNone;
  if (own_limit_ != OwnLimit::kUnread || exchange_.frame().aborted()) co_return true;
  if (pooled) {
    exchange_.frame().SawLimit("0");  // it can only have been local
  } else {
    exchange_.pipeline().Send({.role = Role::kLimit, .statement = next_}, "SHOW statement_timeout",
                              {});
    const bool read = co_await exchange_.Fly(*sink_);
    if (!read) co_return false;
  }
  own_limit_ = block_ == Block::kNone ? OwnLimit::kKnown : OwnLimit::kTouched;
  co_return !flight().Halted();
}

Task<bool> StepRunner::Queue(std::uint32_t index) {
  const PlannedStatement& statement = statements_[index];
  const Effects& effects = statement.kind.effects;
  if (own_limit_ == OwnLimit::kKnown &&
      (effects.sets == Effects::Sets::kAnySetting || effects.runs_user_code))
    own_limit_ = OwnLimit::kTouched;
  end_ = index + 1;
  exchange_.frame().Approach(statement, index);
  co_return co_await BindAndExecute(exchange_, statement, index, *sink_);
}

Task<bool> StepRunner::RunPlain() {
  Frame& frame = exchange_.frame();
  if (block_ == Block::kNone) {
    block_ = Block::kImplicit;
    frame.Begin(next_, Frame::Opening::kWithoutSnapshot);
    frame.ApplySettings(next_);
  } else {
    frame.LimitTime(next_);
  }
  // In an aborted transaction only a statement that is sent by itself can succeed.
  const std::uint32_t most =
      std::min(Count(statements_), next_ + (frame.aborted() ? 1 : kMaxPerFlight));
  for (std::uint32_t i = next_; i < most && (i == next_ || JoinsFlight(statements_[i])); ++i) {
    const bool queued = co_await Queue(i);
    if (!queued) co_return false;
    settings_.Restore(statements_[i], i);
    if (block_ == Block::kCallers || i + 1 < statements_.size())
      frame.ReadTimeLimit(statements_[i], i);
    // After the latter two the time limit is set again, since they may bring back an old one.
    const Classification& kind = statements_[i].kind;
    if (exchange_.statements().TakeTrialQueued() || kind.effects.rolls_back || kind.session.resets)
      break;
  }
  const bool commits = block_ == Block::kImplicit && end_ == statements_.size();
  if (commits) {
    exchange_.Commit(end_ - 1);
    FollowCommit();
  }
  const bool flown = co_await exchange_.Fly(*sink_);
  if (!flown && exchange_.statements().RetractTrial()) {
    // The types that an earlier call found no longer fit, and trying them has been undone.
    exchange_.statements().DistrustTypings();
    exchange_.statements().changes().writes = true;
    next_ = end_ - 1;
    co_return true;
  }
  if (commits) co_return co_await Committed();
  next_ = end_;
  co_return flown&& Delivered();
}

Task<bool> StepRunner::RunStandalone() {
  block_ = Block::kImplicit;
  own_limit_ = OwnLimit::kTouched;
  co_await FlyStandalone(exchange_, next(), next_, *sink_);
  co_return co_await Committed();
}

// For a statement that writes nothing and takes no time, and so needs no transaction or limit.
Task<bool> StepRunner::RunBare() {
  exchange_.frame().Follow(Frame::Block::kBeforeSnapshot);
  exchange_.statements().Execute(next(), {.types = next().shape.types}, next_);
  const bool flown = co_await exchange_.Fly(*sink_);
  if (flown) Ended();
  co_return flown&& Delivered();
}

Task<bool> StepRunner::RunBegin() {
  const bool is_new = block_ == Block::kNone;
  if (is_new) exchange_.frame().Follow(Frame::Block::kBeforeSnapshot);
  if (!is_new) sink_->MuteBegin(next_);
  const bool wrote = exchange_.statements().changes().writes;
  exchange_.statements().Execute(next(), {.types = next().shape.types}, next_);
  exchange_.statements().changes().writes = wrote;
  if (is_new) exchange_.frame().CompleteBegin(next().kind.session, next_);
  const bool flown = co_await exchange_.Fly(*sink_);
  if (!flown || !Delivered()) co_return false;
  block_ = Block::kCallers;
  ++next_;
  co_return true;
}

Task<bool> StepRunner::RunCommit() {
  if (block_ == Block::kCallers) block_ = Block::kEnding;
  const SessionEffects& effects = next().kind.session;
  exchange_.Commit(next_, &next());
  if (effects.chains) {
    exchange_.frame().Follow(Frame::Block::kBeforeSnapshot);
    exchange_.frame().CompleteBegin(effects, next_ + 1);
  } else {
    FollowCommit();
  }
  co_await exchange_.Fly(*sink_);
  co_return co_await Committed();
}

Task<bool> StepRunner::RunRollback() {
  if (block_ == Block::kCallers) block_ = Block::kEnding;
  const SessionEffects& effects = next().kind.session;
  exchange_.statements().Execute(next(), {.types = next().shape.types}, next_);
  if (effects.chains) {
    exchange_.frame().Follow(Frame::Block::kBeforeSnapshot);
    exchange_.frame().CompleteBegin(effects, next_ + 1);
  } else if (!keeps_lease_ && end_ == statements_.size()) {
    exchange_.connection().SendReset();
  }
  const bool flown = co_await exchange_.Fly(*sink_);
  if (!flown || !Delivered()) co_return false;
  if (effects.control != Control::kRollback) {
    verdict_ = CannotCommit(aborted_by_.value_or(InvalidRequest("", "")));
    co_return false;
  }
  Ended();
  co_return true;
}

void StepRunner::FollowCommit() {
  if (keeps_lease_ || end_ < statements_.size()) {
    exchange_.AskAfterCommit();
  } else {
    exchange_.Reset();
  }
}

// After the flight of a commit: whether it is confirmed.
Task<bool> StepRunner::Committed() {
  co_await exchange_.ConfirmCommits(*sink_);
  if (!Delivered() || flight().progress().OutcomeOf(first_, end_) != v1::OUTCOME_COMMITTED)
    co_return false;
  // What followed the commit may have been cut short, which matters only if more is to come.
  const bool more = end_ < statements_.size() || statements_[end_ - 1].kind.session.chains;
  const bool landed =
      !exchange_.pipeline().flying() && !exchange_.pipeline().breakage() && !flight().error();
  Ended();
  if (!landed) block_ = Block::kNone;
  co_return landed || !more;
}

// The statements up to `end_` have ended a transaction, and perhaps chained another.
void StepRunner::Ended() {
  first_ = next_ = end_;
  const bool open = exchange_.connection().transaction() != Connection::Transaction::kNone;
  block_ = open ? Block::kCallers : Block::kNone;
  exchange_.frame().Follow(open ? Frame::Block::kBeforeSnapshot : Frame::Block::kNone);
  if (own_limit_ == OwnLimit::kTouched) own_limit_ = OwnLimit::kUnread;
}

// Whether the caller gets all that the statements returned.
bool StepRunner::Delivered() {
  if (const std::optional<Failure>& refusal = sink_->refusal()) flight().Halt(*refusal);
  return !sink_->refusal() && !sink_->discarded();
}

Failure StepRunner::Explain() {
  const std::uint32_t last = std::max(Count(statements_), 1U) - 1;
  Failure failure = verdict_ ? *verdict_ : flight().Explain(first_, std::max(end_, first_ + 1));
  if (!failure.has_statement_index() && !statements_.empty()) {
    failure.set_statement_index(std::min({finished_, std::max(end_, next_ + 1) - 1, last}));
  }
  sink_->Mute(failure);
  const std::uint32_t committed = flight().progress().committed();
  if (committed > 0 && committed <= last && !flight().progress().Unconfirmed(committed - 1)) {
    failure.mutable_message()->append(fmt::format(
        " An earlier part of the step, up to statement {}, is committed.", committed - 1));
    if (failure.outcome() != v1::OUTCOME_UNKNOWN)
      SetOutcome(failure, v1::OUTCOME_UNKNOWN, exchange_.setup().read_only);
  }
  return failure;
}

v1::TransactionState StepRunner::StateAfter(const Failure& failure) const {
  const bool landed = !exchange_.pipeline().flying() && !exchange_.pipeline().breakage();
  const Connection::Transaction actual = exchange_.connection().transaction();
  if (verdict_ && landed) {  // after AND CHAIN, another has begun
    return actual == Connection::Transaction::kOpen ? v1::TRANSACTION_STATE_OPEN
                                                    : v1::TRANSACTION_STATE_NONE;
  }
  if (block_ == Block::kEnding) {
    // A COMMIT or ROLLBACK that fails still ends its transaction, unless it could not be parsed.
    const bool unparsed = landed && actual == Connection::Transaction::kAborted &&
                          failure.postgres().sqlstate() == "42601";
    return unparsed ? v1::TRANSACTION_STATE_FAILED : v1::TRANSACTION_STATE_NONE;
  }
  if (block_ != Block::kCallers || exchange_.pipeline().breakage())
    return v1::TRANSACTION_STATE_NONE;
  const bool untouched = landed && actual == Connection::Transaction::kOpen && end_ == 0;
  return untouched ? v1::TRANSACTION_STATE_OPEN : v1::TRANSACTION_STATE_FAILED;
}

Task<bool> StepRunner::Recover(const Meanwhile& meanwhile) {
  Connection& connection = exchange_.connection();
  Pipeline& pipeline = exchange_.pipeline();
  const Duration stall = exchange_.context().config.time.stall_timeout;
  const bool in_transaction = state_ != v1::TRANSACTION_STATE_NONE;
  block_ = in_transaction ? Block::kCallers : Block::kNone;
  if (!in_transaction) exchange_.frame().Follow(Frame::Block::kNone);

  Restored settled = co_await Settle(call_.wakeup(), connection, Clock::now(), stall, meanwhile);
  if (settled == Restored::kDirty) connection.Taint();  // a cancel may still reach it
  if (settled != Restored::kClean && settled != Restored::kDirty) co_return false;
  const Connection::Transaction actual = connection.transaction();
  if (actual == Connection::Transaction::kNone) co_return !in_transaction;
  if (!in_transaction) {
    exchange_.frame().Rollback();
  } else if (state_ == v1::TRANSACTION_STATE_FAILED && actual == Connection::Transaction::kOpen) {
    AbortTransaction(pipeline, 0);
  } else {
    co_return true;
  }
  pipeline.Launch();
  settled = co_await Settle(call_.wakeup(), connection, Clock::now() + stall, stall, meanwhile);
  co_return settled == Restored::kClean&& connection.transaction() ==
      (in_transaction ? Connection::Transaction::kAborted : Connection::Transaction::kNone);
}

Task<> StepRunner::CheckLocks(const Meanwhile& meanwhile) {
  if (!pins_.rests_on_doubtful_locks() || state_ != v1::TRANSACTION_STATE_NONE) co_return;
  flight().Restart();
  NoRowsMeanwhile sink(meanwhile);
  const Parameters none;
  const std::optional<std::string> any =
      co_await exchange_.statements().Ask(kHoldsLocks, none, 0, sink);
  if (any) pins_.SawLocks(*any == "t");
}

}  // namespace pgkeel
