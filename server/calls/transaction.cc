#include "server/calls/calls.h"

#include <algorithm>
#include <utility>

#include "server/exchange/interactive.h"
#include "server/results/result_collector.h"
#include "server/session/step_runner.h"

namespace pgkeel {
namespace {

CallSetup AsTransaction(CallSetup setup) {
  setup.interactive = true;
  setup.lease_kind = LeaseKind::kStream;
  return setup;
}

class Transaction {
 public:
  Transaction(Engine& engine, Call& call, MessageReader& reader, MessageWriter& writer);

  // Nothing if it ended as the caller asked.
  Task<std::optional<Failure>> Run();

 private:
  Task<std::optional<Failure>> RunLeased(Exchange& exchange);
  // Answers messages until one is a statement to run, a commit or a rollback.
  Task<std::optional<Failure>> AwaitStep(Exchange* exchange);
  Task<std::optional<Failure>> AwaitMessage(Exchange* exchange);
  std::optional<Failure> ReadOptions();
  Task<std::optional<Failure>> RunStatement(Exchange& exchange, StepRunner& runner,
                                            const PlannedStatement& statement);
  Task<std::optional<Failure>> End(StepRunner& runner);
  void ReplyFailure(Failure failure);
  void ReplyEnded();

  const Config& config_;
  Engine& engine_;
  Call& call_;
  MessageReader& reader_;
  MessageWriter& writer_;

  CallSetup setup_;
  Budget budget_;
  bool first_message_ = true;
  v1::TransactionRequest message_;
  std::optional<PlannedStatement> planned_;  // of `message_`, if it is a statement
  std::uint32_t statements_ = 0;             // received before `message_`, refused ones included
  std::vector<v1::Diagnostic> commit_notices_;
  std::optional<Failure> ending_;
};

Transaction::Transaction(Engine& engine, Call& call, MessageReader& reader, MessageWriter& writer)
    : config_(engine.config()),
      engine_(engine),
      call_(call),
      reader_(reader),
      writer_(writer),
      setup_(AsTransaction(DefaultSetup(call.origin()))),
      budget_(engine.BudgetFor(call, setup_, {})) {}

Task<std::optional<Failure>> Transaction::Run() {
  std::optional<Failure> failure = co_await AwaitStep(nullptr);
  if (!failure && planned_) {
    const PlannedStatement first = *planned_;
    const Engine::Work work = [this](Exchange& exchange) { return RunLeased(exchange); };
    v1::CallInfo info;
    failure = co_await engine_.Run(call_, budget_, setup_, Statements(&first, 1), work, info);
  }
  if (!failure) failure = std::move(ending_);
  if (!failure) ReplyEnded();
  co_return failure;
}

// The engine may run this again on another connection, so it fails only while the caller has had no
// answer. A later failure goes in `ending_`.
Task<std::optional<Failure>> Transaction::RunLeased(Exchange& exchange) {
  SessionState state(Pinning::kImpossible);
  StepRunner runner(exchange, call_, state);
  runner.BeginWithFirstStatement();
  std::optional<Failure> failure;
  for (bool first = true; planned_ && !failure; first = false) {
    failure = co_await RunStatement(exchange, runner, *planned_);
    call_.results().Force(0);
    if (failure && first) co_return failure;
    if (!failure) failure = co_await AwaitStep(&exchange);
  }
  if (!failure) failure = co_await End(runner);
  // Whatever ends the stream also speaks for the statements before it.
  if (failure) failure->set_outcome(std::max(failure->outcome(), v1::OUTCOME_ROLLED_BACK));
  ending_ = std::move(failure);
  co_return std::nullopt;
}

Task<std::optional<Failure>> Transaction::AwaitStep(Exchange* exchange) {
  while (true) {
    if (message_.has_statement()) ++statements_;
    planned_.reset();
    if (exchange != nullptr) exchange->lease().WaitForCaller(true);
    std::optional<Failure> failure = co_await AwaitMessage(exchange);
    if (exchange != nullptr) exchange->lease().WaitForCaller(false);
    const bool options_alone = first_message_ && message_.has_options();
    if (!failure) failure = ReadOptions();
    if (!failure && message_.step_case() == v1::TransactionRequest::STEP_NOT_SET &&
        !options_alone) {
      failure = InvalidRequest("The message has no step.", "Set statement, commit or rollback.");
    }
    if (failure) co_return failure;
    if (message_.has_commit() || message_.has_rollback()) co_return std::nullopt;
    if (!message_.has_statement()) {
      writer_.Send(v1::TransactionResponse());
      continue;
    }
    engine_.monitor().BeginSpan(call_, Clock::now());
    Planner planner(engine_.planning(), call_, budget_, setup_, RunsIn::kSharedTransaction);
    auto planned = co_await planner.Plan(message_.statement());
    if (planned.ok()) {
      planned_ = std::move(*planned);
      Engine::BeginWork(call_, Statements(&*planned_, 1), Clock::now(), budget_);
      co_return std::nullopt;
    }
    ReplyFailure(std::move(planned.failure()));
  }
}

// Also waits for the last reply to be taken, so that there is room for the next.
Task<std::optional<Failure>> Transaction::AwaitMessage(Exchange* exchange) {
  SilenceTimer silence(engine_.TimeFor(call_));
  silence.Start(Clock::now());
  while (true) {
    const TimePoint now = Clock::now();
    if (now >= budget_.stop()) co_return RanPast(budget_);
    if (call_.interruption()) co_return call_.InterruptionFailure();
    if (exchange != nullptr && exchange->broken()) co_return exchange->ExplainLoss();
    const MessageReader::State state =
        writer_.Ready() ? reader_.Poll() : MessageReader::State::kWaiting;
    if (state == MessageReader::State::kMessage) co_return reader_.Take(message_);
    if (state == MessageReader::State::kClosed) {
      co_return Permanent(v1::FAILURE_CODE_CANCELLED, "The stream ended without a commit.",
                          "End a transaction with a commit or rollback step.");
    }
    if (now >= silence.ends()) co_return silence.Expired();
    co_await call_.wakeup().WaitUntil(std::min(silence.ends(), budget_.stop()));
  }
}

std::optional<Failure> Transaction::ReadOptions() {
  const bool first = std::exchange(first_message_, false);
  if (!message_.has_options()) return std::nullopt;
  if (!first) {
    return InvalidRequest("Options arrived after the transaction's first message.",
                          "Send them in the first message only.");
  }
  auto setup = PlanCall(message_.options(), call_.origin());
  if (!setup.ok()) return std::move(setup.failure());
  setup_ = AsTransaction(std::move(*setup));
  budget_ = engine_.BudgetFor(call_, setup_, {});
  return std::nullopt;
}

// Replies to the statement, or returns the failure that ends the transaction.
Task<std::optional<Failure>> Transaction::RunStatement(Exchange& exchange, StepRunner& runner,
                                                       const PlannedStatement& statement) {
  const Statements statements(&statement, 1);
  // A cancel could hit a later statement, so a result that is too large is read to its end.
  ResultCollector collector(statements, 0, config_.limits.max_response_bytes,
                            ResultCollector::OnOverflow::kCarryOn, call_.results());
  std::optional<Failure> failure = co_await runner.Run(statements, collector);
  bool goes_on = failure && runner.statement_failed();
  if (!failure) {
    const Stopped stop = co_await exchange.LookUpTypes(collector.unknown_types(), 0, collector);
    if (stop) failure = exchange.Explain(*stop, 0, 1);
  }
  if (!failure) {
    collector.ApplyTypes(exchange.connection().types());
    Fallible<v1::Result> result = collector.Release(0);
    if (result.ok()) {
      v1::TransactionResponse response;
      *response.mutable_result() = std::move(*result);
      engine_.monitor().EndWork(call_, nullptr);
      writer_.Send(response);
      co_return std::nullopt;
    }
    // It is made to fail in PostgreSQL too, so that a commit cannot keep what it did.
    failure = std::move(result.failure());
    failure->set_outcome(v1::OUTCOME_ROLLED_BACK);
    runner.FailTransaction(*failure);
    const Meanwhile in_time = [this](TimePoint now) {
      const TimePoint limit = std::min(budget_.answer(), call_.answer_by());
      return now < limit ? std::optional(limit) : std::nullopt;
    };
    const std::optional<Failure> lost = co_await runner.Recover(in_time);
    goes_on = !lost;
  }
  failure->set_statement_index(statements_);
  if (!goes_on) co_return failure;
  ReplyFailure(*std::move(failure));
  co_return std::nullopt;
}

// A rollback is waited for too, so that the caller's next call finds the locks gone.
Task<std::optional<Failure>> Transaction::End(StepRunner& runner) {
  v1::Statement request;
  request.set_sql(message_.has_commit() ? "COMMIT" : "ROLLBACK");
  const PlannedStatement ending{.request = &request,
                                .kind = engine_.planning().classifier.Classify(request.sql())};
  const Statements statements(&ending, 1);
  if (message_.has_commit()) {
    engine_.monitor().BeginSpan(call_, Clock::now());
    Engine::BeginWork(call_, statements, Clock::now(), budget_);
  }
  NoRows sink;
  std::optional<Failure> failure = co_await runner.Run(statements, sink);
  // A rollback cannot fail to happen.
  if (!message_.has_commit()) co_return std::nullopt;
  commit_notices_ = std::move(sink.notices);
  if (failure) failure->clear_statement_index();
  co_return failure;
}

void Transaction::ReplyFailure(Failure failure) {
  engine_.monitor().EndWork(call_, &failure);
  failure.set_statement_index(statements_);
  Stamp(engine_.stats(), call_.arrival(), failure);
  v1::TransactionResponse response;
  *response.mutable_failure() = std::move(failure);
  writer_.Send(response);
}

void Transaction::ReplyEnded() {
  v1::TransactionResponse response;
  response.set_ended(message_.has_commit() ? v1::OUTCOME_COMMITTED : v1::OUTCOME_ROLLED_BACK);
  AppendNotices(std::move(commit_notices_), config_.limits.max_response_bytes / 2,
                *response.mutable_notices());
  writer_.Send(response);
}

}  // namespace

Task<std::optional<Failure>> RunTransaction(Engine& engine, Call& call, MessageReader& reader,
                                            MessageWriter& writer) {
  Transaction transaction(engine, call, reader, writer);
  co_return co_await transaction.Run();
}

}  // namespace pgkeel
