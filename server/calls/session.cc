#include "server/calls/calls.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "server/exchange/interactive.h"
#include "server/session/inbox.h"
#include "server/session/step_plan.h"
#include "server/session/step_runner.h"
#include "server/session/step_sink.h"
#include "server/sql/comments.h"
#include "text/duration.h"

namespace pgkeel {
namespace {

// A step, from its arrival to its Ready.
struct SessionStep {
  SessionStep(SessionInbox::Request arrived, MemoryBudget* memory)
      : request(std::move(arrived)), plan(request.message, memory) {}

  SessionInbox::Request request;
  TimePoint start = request.arrival;
  StepPlan plan;
  // Once it has run, until it is answered.
  std::optional<Failure> failure;
  std::optional<StepSink> sink;
};

Failure AskToReopen() {
  Failure failure =
      Transient(v1::FAILURE_CODE_SHUTTING_DOWN,
                "The session held nothing, and its server, its gRPC connection or its caller's "
                "terms are going away.",
                "Open another session, and send again any step that has had no Ready.");
  failure.set_reopen_session(true);
  return failure;
}

Pinning PinningOf(v1::Pinning asked) {
  if (asked == v1::PINNING_WHEN_NEEDED) return Pinning::kWhenNeeded;
  return asked == v1::PINNING_ALWAYS ? Pinning::kAlways : Pinning::kSticky;
}

v1::TransactionState ToProto(SessionState::Transaction transaction) {
  if (transaction == SessionState::Transaction::kNone) return v1::TRANSACTION_STATE_NONE;
  return transaction == SessionState::Transaction::kOpen ? v1::TRANSACTION_STATE_OPEN
                                                         : v1::TRANSACTION_STATE_FAILED;
}

class Session {
 public:
  Session(Engine& engine, Call& call, MessageReader& reader, MessageWriter& writer)
      : engine_(engine),
        config_(engine.config()),
        call_(call),
        inbox_(reader),
        outbox_(config_.time, writer, Outbox::Requests::kMany),
        setup_(DefaultSetup(call.origin())),
        lifetime_(Budget::Unlimited(config_.time, call.arrival(), call.deadline())),
        budget_(lifetime_) {
    setup_.interactive = true;
    state_ = SessionState(PinningOf(setup_.pinning), setup_.settings);
  }

  Task<std::optional<Failure>> Run();

 private:
  // The connection, while the session has one.
  struct Held {
    Exchange& exchange;
    StepRunner& runner;
  };

  // Why it does.
  struct Holding {
    bool any() const { return transaction || pin; }

    bool transaction = false;
    bool pin = false;
  };

  Holding holding() const {
    return {.transaction = state_.transaction() != SessionState::Transaction::kNone,
            .pin = state_.pinned()};
  }
  Task<std::optional<Failure>> RunLeased(Exchange& exchange);
  Task<std::optional<Failure>> RunStep(Held held, bool is_first);
  Task<> FinishStep(Held held, Holding before, std::optional<Failure> failure);
  Task<std::optional<Failure>> Tidy(Held held);
  std::optional<TimePoint> AnswerOverdueSteps(const StepRunner& runner, TimePoint now);
  Fallible<Budget> BudgetFor(const SessionInbox::Request& step) const;
  SessionStep& BeginStep(SessionInbox::Request request);
  // Answers the steps that need no connection. It ends with `step_` set, or the session over.
  Task<> AwaitStep(const Held* held);
  Task<std::optional<SessionInbox::Request>> AwaitRequest(const Held* held);
  std::optional<Failure> ReasonToEnd(const Held* held, TimePoint now, TimePoint idle_since,
                                     TimePoint& wake) const;
  Task<std::optional<Failure>> PlanStep(SessionStep& step);
  void Answer(std::optional<Failure> failure, const StepRunner* runner);
  void EndOver(Failure failure, Holding lost);
  void PublishPinned(bool pinned);

  Engine& engine_;
  const Config& config_;
  Call& call_;
  SessionInbox inbox_;
  Outbox outbox_;
  CallSetup setup_;
  SessionState state_;
  Budget lifetime_;
  Budget budget_;  // of the running step, or of pgkeel's own work after it
  std::optional<SessionStep> step_;
  bool first_step_ = true;
  bool pin_owed_ = false;  // asked for, in a step that got no connection
  bool pinned_ = false;
  bool over_ = false;
  std::optional<Failure> ending_;
};

Task<std::optional<Failure>> Session::Run() {
  call_.MarkCounted();
  engine_.stats().Update([](Snapshot& now) { ++now.streams.sessions; });
  const Engine::Work work = [this](Exchange& exchange) { return RunLeased(exchange); };
  while (!over_) {
    co_await AwaitStep(nullptr);
    if (!step_) break;
    const bool is_long = pin_owed_ || step_->plan.NeedsLongShare(state_.pinning());
    setup_.lease_kind = is_long ? LeaseKind::kSession : LeaseKind::kStep;
    if (state_.pinning() == Pinning::kWhenNeeded) setup_.UseSettings(state_.EffectiveSettings());
    setup_.login = call_.origin().terms->login;
    setup_.stateless_functions = call_.origin().terms->stateless_functions;
    v1::CallInfo info;
    const Statements first = step_->plan.statements();
    std::optional<Failure> failure =
        co_await engine_.Run(call_, budget_, setup_, first, work, info);
    inbox_.NoteHolding(false);
    call_.activity().listing.reset();
    PublishPinned(false);
    if (failure) Answer(std::move(failure), nullptr);
  }
  engine_.stats().Update([](Snapshot& now) { --now.streams.sessions; });

  co_return co_await outbox_.End(call_, lifetime_, std::move(ending_));
}

// A failure only if the first step found its connection dead, so that another may be tried.
Task<std::optional<Failure>> Session::RunLeased(Exchange& exchange) {
  StepRunner runner(exchange, call_, state_);
  const Held held{exchange, runner};
  inbox_.NoteHolding(true);
  std::optional<Failure> unanswered = co_await RunStep(held, /*is_first=*/true);
  if (unanswered) co_return unanswered;
  while (state_.holds_connection() && !over_) {
    co_await AwaitStep(&held);
    co_await RunStep(held, /*is_first=*/false);
  }
  if (over_ && !ending_ && state_.holds_connection()) {
    // Waited for, so that whatever the caller does next finds its locks gone.
    const BudgetRequest to_close{.start = Clock::now(),
                                 .deadline = call_.deadline(),
                                 .timeout = setup_.timeout.value_or(config_.time.max_timeout)};
    budget_ = Budget(config_.time, to_close);
    exchange.flight().Restart();
    exchange.frame().Rollback();
    exchange.connection().SendReset();
    NoRows sink;
    co_await exchange.Fly(sink);
  }
  co_return std::nullopt;
}

Task<std::optional<Failure>> Session::RunStep(Held held, bool is_first) {
  auto& [exchange, runner] = held;
  if (!step_ || !step_->sink) co_return std::nullopt;
  const StepPlan& plan = step_->plan;
  if (std::optional<Failure> objection = plan.ObjectionOn(exchange.connection(), setup_)) {
    pin_owed_ &= !exchange.connection().facts().behind_pooler;
    Answer(std::move(objection), &runner);
    co_return std::nullopt;
  }
  const Holding before = holding();
  exchange.lease().KeepUntil(budget_.end());
  if (pin_owed_) state_.AskForPin();
  std::optional<Failure> failure =
      co_await runner.Run(plan.statements(), *step_->sink, plan.doubtful_syntax());
  const bool broken = exchange.broken();
  if (failure) plan.Locate(*failure);
  if (failure && runner.settings_refused() && state_.pinning() == Pinning::kWhenNeeded) {
    // No later step may run without the role or the settings that the session relies on.
    failure->mutable_message()->insert(0, "The session's settings cannot be applied: ");
    failure->set_suggestion("Open another session, with a role and settings that are allowed.");
    state_.LeaveConnection();
    Answer(failure, &runner);
    EndOver(*std::move(failure), {});
    co_return std::nullopt;
  }
  if (failure && is_first && runner.finished() == 0 && (broken || plan.statements().empty()))
    co_return failure;
  if (!broken || !failure) pin_owed_ = false;
  co_await FinishStep(held, before, std::move(failure));
  co_return std::nullopt;
}

// Answers the step, and ends the session if what its caller relies on is gone.
Task<> Session::FinishStep(Held held, Holding before, std::optional<Failure> failure) {
  auto& [exchange, runner] = held;
  const bool broken = exchange.broken();
  if (step_) step_->failure = failure;
  // A flight that is still on its way has used up the step's time, so the answer does not wait.
  if (exchange.flying() && !broken) Answer(failure, &runner);
  const Holding after = holding();
  std::optional<Failure> loss;
  if (broken) loss = failure ? *failure : exchange.ExplainLoss();
  if (!loss && after.any()) loss = co_await Tidy(held);
  const bool late = !step_;
  if (loss && failure) state_.LeaveConnection();
  if (!late) Answer(failure, &runner);
  PublishPinned(state_.pinned());
  if (state_.holds_connection())
    exchange.lease().Keep({.names = state_.PinNames(), .avoidable = state_.MightDoWithoutPin()});

  // State that a failed step made is no loss, unless the caller has been told of it.
  const bool relied_on = failure ? before.any() || late : after.any();
  if (!loss || !relied_on) co_return;
  Failure cause = *std::move(loss);
  if (!broken && call_.interruption()) cause = call_.InterruptionFailure();
  if (failure && HadNoEffect(cause.outcome()))
    SetOutcome(cause, std::max(cause.outcome(), failure->outcome()), setup_.read_only);
  const Holding lost{.transaction = before.transaction || after.transaction,
                     .pin = before.pin || after.pin};
  EndOver(std::move(cause), lost);
}

Task<std::optional<Failure>> Session::Tidy(Held held) {
  // The step is over, and with it any cancel.
  call_.WatchForStepCancel(nullptr);
  const Duration stall = config_.time.stall_timeout;
  held.exchange.lease().KeepUntil(Clock::now() + 6 * stall);
  const Meanwhile meanwhile = [this, &runner = held.runner, due = budget_.answer()](TimePoint now) {
    if (step_ && now >= due) Answer(step_->failure, &runner);
    return step_ ? std::optional(due) : AnswerOverdueSteps(runner, now);
  };
  std::optional<Failure> loss = co_await held.runner.Recover(meanwhile);
  if (loss || !held.runner.HasQuestion()) co_return loss;
  const BudgetRequest brief{.start = Clock::now(), .timeout = stall};
  budget_ = Budget(config_.time, brief);
  co_await held.runner.Ask(meanwhile);
  co_return co_await held.runner.Recover(meanwhile);
}

// While the connection is not ready for them, steps that wait fail by their own limits. Returns
// when to look again, or nothing if the whole session is out of time.
std::optional<TimePoint> Session::AnswerOverdueSteps(const StepRunner& runner, TimePoint now) {
  const TimePoint give_up = std::min(lifetime_.stop(), call_.answer_by());
  if (now >= give_up) return std::nullopt;
  outbox_.Flush(now);
  while (outbox_.empty()) {
    const SessionInbox::Request* next = inbox_.NextStep();
    if (next == nullptr) break;
    Fallible<Budget> budget = BudgetFor(*next);
    const bool cancelled = inbox_.StepCancelled();
    if (budget.ok() && now < budget->stop() && !cancelled) return std::min(give_up, budget->stop());
    BeginStep(inbox_.Take());
    Failure failure = budget.ok() ? RanPast(*budget) : budget.failure();
    if (budget.ok()) failure.mutable_message()->append(" The step before it has not yet stopped.");
    Answer(cancelled ? call_.InterruptionFailure() : std::move(failure), &runner);
  }
  return give_up;
}

Fallible<Budget> Session::BudgetFor(const SessionInbox::Request& step) const {
  if (step.refusal) return *step.refusal;
  BudgetRequest time{.start = step.arrival,
                     .deadline = call_.deadline(),
                     .timeout = setup_.timeout,
                     .long_lived = true};
  if (step.message.has_timeout()) {
    if (auto failure = ReadDuration(step.message.timeout(), "timeout", time.timeout))
      return *std::move(failure);
  }
  return Budget(engine_.TimeFor(call_), time);
}

SessionStep& Session::BeginStep(SessionInbox::Request request) {
  SessionStep& step = step_.emplace(std::move(request), call_.memory());
  engine_.monitor().BeginSpan(call_, step.start, step.request.message.traceparent());
  call_.FollowTrace(TraceparentIn(step.request.message.script()));
  return step;
}

Task<> Session::AwaitStep(const Held* held) {
  while (true) {
    std::optional<SessionInbox::Request> request = co_await AwaitRequest(held);
    if (!request) co_return;
    SessionStep& step = BeginStep(*std::move(request));
    call_.WatchForStepCancel([this] { return inbox_.StepCancelled(); });
    std::optional<Failure> failure = co_await PlanStep(step);
    pin_owed_ |= step.request.message.pin() && !failure;
    if (!failure && (pin_owed_ || !step.plan.statements().empty())) {
      Engine::BeginWork(call_, step.plan.statements(), step.start, budget_);
      step.sink.emplace(config_, inbox_, outbox_, step.plan.statements(), call_);
      if (step.request.message.statements().totals_only()) step.sink->SendOnlyTotals();
      co_return;
    }
    Answer(std::move(failure), held == nullptr ? nullptr : &held->runner);
    if (over_) co_return;
  }
}

Task<std::optional<Failure>> Session::PlanStep(SessionStep& step) {
  const v1::SessionRequest& request = step.request.message;
  const bool is_first = std::exchange(first_step_, false);
  if (request.has_options()) {
    if (!is_first)
      co_return InvalidRequest("Options arrived after the session's first message.",
                               "Send them in the first message only.");
    auto setup = PlanCall(request.options(), call_.origin());
    if (!setup.ok()) {
      // Later steps must not run without them.
      over_ = true;
      co_return ending_ = std::move(setup.failure());
    }
    setup_ = std::move(*setup);
    state_ = SessionState(PinningOf(setup_.pinning), setup_.settings);
    setup_.interactive = true;
  }
  Fallible<Budget> budget = BudgetFor(step.request);
  if (!budget.ok()) co_return std::move(budget.failure());
  budget_ = *budget;
  co_return co_await step.plan.Make(engine_.planning(), call_, budget_, setup_);
}

// Also waits for the last answer to be taken, so that a caller who does not read piles up nothing.
Task<std::optional<SessionInbox::Request>> Session::AwaitRequest(const Held* held) {
  const Holding holds = holding();
  if (held != nullptr) {
    // The wait starts now, and that of a session which is only pinned is no leak.
    held->exchange.lease().WaitForCaller(false);
    held->exchange.lease().WaitForCaller(holds.transaction);
  }
  TimePoint idle_since = Clock::now();
  while (true) {
    const TimePoint now = Clock::now();
    TimePoint wake = outbox_.Flush(now);
    idle_since = std::max(idle_since, outbox_.last_sent());
    if (std::optional<Failure> reason = ReasonToEnd(held, now, idle_since, wake)) {
      if (!reason->reopen_session())
        engine_.stats().CountCall(Rpc::kSession, call_.origin().caller, reason->code(), 0s);
      EndOver(*std::move(reason), holds);
      co_return std::nullopt;
    }
    if (outbox_.empty()) {
      call_.results().Force(0);
      std::optional<SessionInbox::Request> request = inbox_.BeginStep();
      if (request && held != nullptr) held->exchange.lease().WaitForCaller(false);
      if (request) co_return request;
      if (inbox_.exhausted()) {
        over_ = !inbox_.bad_request();
        if (over_) co_return std::nullopt;
        continue;
      }
    }
    if (held != nullptr) held->exchange.lease().KeepUntil(wake);
    co_await call_.wakeup().WaitUntil(wake);
  }
}

// Lowers `wake` to when there may be one.
std::optional<Failure> Session::ReasonToEnd(const Held* held, TimePoint now, TimePoint idle_since,
                                            TimePoint& wake) const {
  if (held == nullptr && !state_.carries() && call_.asked_to_leave() && outbox_.empty())
    return AskToReopen();
  if (call_.interruption()) return call_.InterruptionFailure();
  if (outbox_.stall()) return outbox_.stall();
  if (inbox_.exhausted() && inbox_.bad_request()) return inbox_.bad_request();
  if (now >= lifetime_.stop()) return RanPast(lifetime_);
  wake = std::min(wake, lifetime_.stop());
  if (held == nullptr) return std::nullopt;
  if (call_.reclaimed()) return call_.reclaimed();

  if (held->exchange.broken()) return held->exchange.ExplainLoss();
  if (holding().transaction) {
    SilenceTimer silence(engine_.TimeFor(call_));
    silence.Start(idle_since);
    wake = std::min(wake, silence.ends());
    return now < silence.ends() ? std::nullopt : std::optional(silence.Expired());
  }
  const Duration limit = config_.time.session_idle_timeout;
  wake = std::min(wake, idle_since + limit);
  if (now < idle_since + limit) return std::nullopt;
  return Permanent(
      v1::FAILURE_CODE_TIMEOUT,
      fmt::format("The pinned session was silent for PGKEEL_SESSION_IDLE_TIMEOUT ({}).",
                  FormatDuration(limit)),
      "Release what pins it, send a step now and then, or raise the limit.");
}

// Ends the step. Without a `runner`, it had no connection.
void Session::Answer(std::optional<Failure> failure, const StepRunner* runner) {
  if (!step_) return;
  v1::SessionResponse response;
  v1::Ready& ready = *response.mutable_ready();
  ready.set_transaction(ToProto(state_.transaction()));
  ready.set_pinned(state_.pinned());
  ready.set_carried(state_.carries());
  PublishPinned(ready.pinned());
  engine_.stats().CountCall(Rpc::kSession, call_.origin().caller,
                            failure ? failure->code() : v1::FAILURE_CODE_UNSPECIFIED,
                            Clock::now() - step_->start);
  engine_.monitor().EndWork(call_, failure ? &*failure : nullptr);
  const std::uint32_t succeeded = failure ? failure->statement_index() : UINT32_MAX;
  // What a step does in a transaction that stays open is lost with the stream.
  const bool commits = step_->sink && runner != nullptr && runner->committed();
  const v1::Outcome success = commits ? v1::OUTCOME_COMMITTED : v1::OUTCOME_ROLLED_BACK;
  outbox_.NoteAnswer(failure ? failure->outcome() : success, setup_.read_only);
  if (failure) {
    Stamp(engine_.stats(), step_->start, *failure);
    *ready.mutable_failure() = *std::move(failure);
  }
  if (step_->sink) {
    step_->sink->End(succeeded, response);
  } else {
    outbox_.Add(response.SerializeAsString());
  }
  call_.WatchForStepCancel(nullptr);
  inbox_.EndStep();
  step_.reset();
  outbox_.Flush(Clock::now());
}

void Session::EndOver(Failure failure, Holding lost) {
  if (lost.transaction && HadNoEffect(failure.outcome()))
    failure.set_outcome(v1::OUTCOME_ROLLED_BACK);
  if (lost.pin || state_.carries()) {
    failure.mutable_message()->append(
        " The session's locks, settings and temporary objects are gone.");
    failure.set_retryable(false);
    failure.clear_retry_after();
  }
  failure.clear_statement_index();
  ending_ = std::move(failure);
  over_ = true;
}

void Session::PublishPinned(bool pinned) {
  if (std::exchange(pinned_, pinned) == pinned) return;
  engine_.stats().Update([&](Snapshot& now) { now.streams.pinned_sessions += pinned ? 1 : -1; });
}

}  // namespace

Task<std::optional<Failure>> RunSession(Engine& engine, Call& call, MessageReader& reader,
                                        MessageWriter& writer) {
  Session session(engine, call, reader, writer);
  co_return co_await session.Run();
}

}  // namespace pgkeel
