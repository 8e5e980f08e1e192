#include "pgkeel/client.h"

#include <algorithm>

#include "client/library/call.h"
#include "client/library/call_options.h"
#include "client/library/channel.h"
#include "client/library/local_failure.h"
#include "client/library/pending_state.h"
#include "client/library/retry.h"
#include "client/library/row_unpacker.h"
#include "client/library/statement_call.h"

namespace pgkeel::inline client_library {
namespace {

using Clock = std::chrono::steady_clock;
using std::chrono::nanoseconds;

template <typename Response, typename Request>
Expected<Response> Send(const std::shared_ptr<Channel>& channel, Expected<Request> request,
                        const CallOptions& options) {
  if (!request.ok()) return request.failure();
  return StatementCall<Response>(channel, *std::move(request), options).Finish();
}

Expected<v1::QueryRequest> MakeQuery(v1::Statement statement) {
  if (auto failure = CheckEncoding(statement)) return *std::move(failure);
  v1::QueryRequest request;
  *request.mutable_statement() = std::move(statement);
  return request;
}

Expected<v1::BatchRequest> MakeBatch(std::vector<v1::Statement> statements) {
  if (auto failure = CheckEncoding(statements)) return *std::move(failure);
  v1::BatchRequest request;
  for (v1::Statement& statement : statements) *request.add_statements() = std::move(statement);
  return request;
}

}  // namespace

Client::Client(ClientOptions options) : channel_(std::make_shared<Channel>(std::move(options))) {}

Expected<v1::QueryResponse> Client::Query(v1::Statement statement,
                                          const CallOptions& options) const {
  return Send<v1::QueryResponse>(channel_, MakeQuery(std::move(statement)), options);
}

PendingQuery Client::StartQuery(v1::Statement statement, const CallOptions& options) const {
  return PendingQuery(
      std::make_unique<PendingQuery::State>(channel_, MakeQuery(std::move(statement)), options));
}

Expected<RowStream> Client::StreamQuery(v1::Statement statement, const CallOptions& options,
                                        ProgressCallback on_progress) const {
  if (auto failure = RefuseKey(options, "A stream")) return *std::move(failure);
  if (auto failure = CheckEncoding(statement)) return *std::move(failure);
  v1::StreamQueryRequest request;
  *request.mutable_statement() = std::move(statement);
  AskForPackedRows(*request.mutable_options());
  const auto open = [&](const CallOptions& attempt) -> Expected<RowStream> {
    auto call =
        OpenWithOptions(channel_, Method::kStreamQuery, attempt, *request.mutable_options());
    if (!call.ok()) return call.failure();
    (*call)->WriteLast(request, v1::OUTCOME_UNKNOWN);
    RowStream stream(*std::move(call), on_progress);
    if (!stream.Fetch()) return stream.call_->FinishEarly();
    return stream;
  };
  return WithRetries(channel_->options().retry, options, open);
}

Expected<v1::BatchResponse> Client::Batch(std::vector<v1::Statement> statements,
                                          const CallOptions& options) const {
  return Send<v1::BatchResponse>(channel_, MakeBatch(std::move(statements)), options);
}

PendingBatch Client::StartBatch(std::vector<v1::Statement> statements,
                                const CallOptions& options) const {
  return PendingBatch(
      std::make_unique<PendingBatch::State>(channel_, MakeBatch(std::move(statements)), options));
}

Expected<v1::BatchResponse> Client::IndependentBatch(std::vector<v1::Statement> statements,
                                                     const CallOptions& options) const {
  if (auto failure = RefuseKey(options, "An independent batch")) return *std::move(failure);
  Expected<v1::BatchRequest> request = MakeBatch(std::move(statements));
  if (request.ok()) request->set_independent(true);
  return Send<v1::BatchResponse>(channel_, std::move(request), options);
}

Expected<v1::GetWriteResponse> Client::GetWrite(std::string idempotency_key,
                                                const CallOptions& options) const {
  return GetWriteOf("", std::move(idempotency_key), options);
}

Expected<v1::GetWriteResponse> Client::GetWriteOf(std::string caller, std::string idempotency_key,
                                                  const CallOptions& options) const {
  if (auto failure = CheckEncoding("The caller's name", caller)) return *std::move(failure);
  if (auto failure = CheckEncoding(CallOptions{.idempotency_key = idempotency_key})) {
    return *std::move(failure);
  }
  v1::GetWriteRequest request;
  request.set_caller(std::move(caller));
  request.set_idempotency_key(std::move(idempotency_key));
  return WithRetries(channel_->options().retry, options, [&](const CallOptions& attempt) {
    return Exchange<v1::GetWriteResponse>(Call::Open(channel_, Method::kGetWrite, attempt), request,
                                          v1::OUTCOME_NOT_EXECUTED);
  });
}

Expected<Transaction> Client::Begin(const CallOptions& options) const {
  return WithRetries(channel_->options().retry, options,
                     [this](const CallOptions& attempt) { return BeginOnce(attempt); });
}

Expected<Transaction> Client::BeginOnce(const CallOptions& options) const {
  if (auto failure = RefuseKey(options, "A transaction")) return *std::move(failure);
  v1::TransactionRequest request;
  auto call = OpenWithOptions(channel_, Method::kTransaction, options, *request.mutable_options());
  if (!call.ok()) return call.failure();
  Transaction transaction(*std::move(call));
  const Expected<v1::TransactionResponse> reply = transaction.Step(request);
  if (!reply.ok()) return reply.failure();
  if (reply->has_failure()) return reply->failure();
  return transaction;
}

Expected<void> Client::RunUntilCommitted(const std::function<Expected<void>(Transaction&)>& body,
                                         const CallOptions& options, const RerunPolicy& policy,
                                         std::vector<v1::Diagnostic>& commit_notices) const {
  commit_notices.clear();
  Attempts attempts(channel_->options().retry, options);
  Backoff conflict_backoff(policy.first_delay, policy.max_delay);
  int runs = 0;
  while (true) {
    const Clock::time_point began = Clock::now();
    Expected<Transaction> transaction = BeginOnce(attempts.Next());
    if (!transaction.ok()) {
      if (attempts.WaitToRepeat(transaction.failure())) continue;
      return attempts.Conclude(transaction.failure());
    }
    ++runs;
    Expected<void> result = body(*transaction);
    if (result.ok()) result = transaction->Commit();
    commit_notices = transaction->commit_notices();
    if (result.ok()) return result;
    const bool broke_off = transaction->failure_.has_value();
    transaction->Rollback();

    // The body's failure speaks of one statement. The caller needs the fate of them all.
    v1::Failure failure = result.failure();
    if (transaction->committed_) {
      failure.set_outcome(v1::OUTCOME_COMMITTED);
    } else if (const auto& ending = transaction->failure_; ending.has_value()) {
      failure.set_outcome(ending->outcome());
    } else {
      failure.set_outcome(v1::OUTCOME_ROLLED_BACK);
    }
    if (!HadNoEffect(failure)) {
      failure.set_retryable(failure.retryable() && options.read_only);
      return failure;
    }
    if (runs >= policy.max_attempts) return failure;
    // A body that overlooked a conflict sees only that its transaction was aborted.
    if (!IsConflict(failure) && !transaction->lost_conflict_) {
      if (broke_off && attempts.WaitToRepeat(failure)) continue;
      return failure;
    }

    const nanoseconds delay = conflict_backoff.Next();
    // With no room for another attempt like this one, the conflict says more than a timeout would.
    const std::optional<nanoseconds> left = attempts.TimeLeft();
    if (left.has_value() && *left - delay <= Clock::now() - began) return failure;
    Sleep(delay, options.stop);
  }
}

}  // namespace pgkeel::inline client_library
