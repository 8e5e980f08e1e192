#include "pgkeel/client.h"

#include <google/protobuf/util/time_util.h>

#include <algorithm>
#include <condition_variable>
#include <mutex>
#include <random>

#include "client/library/call.h"
#include "client/library/local_failure.h"

namespace pgkeel {
namespace {

using Clock = std::chrono::steady_clock;
using google::protobuf::util::TimeUtil;
using std::chrono::nanoseconds;

// Connects, then fills in `wire` with the time that connecting has left.
Expected<std::unique_ptr<Call>> OpenWithOptions(const std::shared_ptr<Channel>& channel,
                                                Method method, const CallOptions& options,
                                                v1::CallOptions& wire) {
  if (auto failure = CheckEncoding(options)) return *std::move(failure);
  Expected<std::unique_ptr<Call>> call = Call::Open(channel, method, options);
  if (!call.ok()) return call;
  // gRPC rounds its deadline up on the wire. With that alone, the service's explanation of a
  // timeout could arrive after the caller has stopped listening.
  if (const auto left = (*call)->TimeLeft()) {
    *wire.mutable_timeout() = TimeUtil::NanosecondsToDuration(left->count());
  }
  if (options.leak_detection_timeout.has_value()) {
    *wire.mutable_leak_detection_timeout() =
        TimeUtil::NanosecondsToDuration(options.leak_detection_timeout->count());
  }
  wire.set_read_only(options.read_only);
  wire.set_isolation(options.isolation);
  wire.mutable_settings()->insert(options.settings.begin(), options.settings.end());
  return call;
}

template <typename Response>
Expected<Response> Exchange(Expected<std::unique_ptr<Call>> opened,
                            const google::protobuf::MessageLite& request, v1::Outcome if_lost) {
  if (!opened.ok()) return opened.failure();
  Call& call = **opened;
  call.WriteLast(request, if_lost);
  Response response;
  if (!call.Read(response)) return call.FinishEarly();
  if (const Expected<void> status = call.Finish(); !status.ok()) return status.failure();
  return response;
}

Expected<v1::BatchResponse> SendBatch(const std::shared_ptr<Channel>& channel,
                                      std::vector<v1::Statement> statements, bool independent,
                                      const CallOptions& options) {
  v1::BatchRequest request;
  request.set_independent(independent);
  for (v1::Statement& statement : statements) {
    if (auto failure = CheckEncoding(statement)) {
      failure->set_statement_index(request.statements_size());
      return *std::move(failure);
    }
    *request.add_statements() = std::move(statement);
  }
  auto call = OpenWithOptions(channel, Method::kBatch, options, *request.mutable_options());
  return Exchange<v1::BatchResponse>(std::move(call), request, v1::OUTCOME_UNKNOWN);
}

void Sleep(nanoseconds duration, const std::stop_token& stop) {
  std::mutex mutex;
  std::unique_lock lock(mutex);
  std::condition_variable_any().wait_for(lock, stop, duration, [] { return false; });
}

}  // namespace

Client::Client(ClientOptions options) : channel_(MakeChannel(std::move(options))) {}

Expected<v1::QueryResponse> Client::Query(v1::Statement statement,
                                          const CallOptions& options) const {
  if (auto failure = CheckEncoding(statement)) return *std::move(failure);
  v1::QueryRequest request;
  *request.mutable_statement() = std::move(statement);
  auto call = OpenWithOptions(channel_, Method::kQuery, options, *request.mutable_options());
  return Exchange<v1::QueryResponse>(std::move(call), request, v1::OUTCOME_UNKNOWN);
}

Expected<RowStream> Client::StreamQuery(v1::Statement statement, const CallOptions& options,
                                        ProgressCallback on_progress) const {
  if (auto failure = CheckEncoding(statement)) return *std::move(failure);
  v1::StreamQueryRequest request;
  *request.mutable_statement() = std::move(statement);
  auto call = OpenWithOptions(channel_, Method::kStreamQuery, options, *request.mutable_options());
  if (!call.ok()) return call.failure();
  (*call)->WriteLast(request, v1::OUTCOME_UNKNOWN);
  RowStream stream(*std::move(call), std::move(on_progress));
  if (!stream.Fetch()) return stream.call_->FinishEarly();
  return stream;
}

Expected<v1::BatchResponse> Client::Batch(std::vector<v1::Statement> statements,
                                          const CallOptions& options) const {
  return SendBatch(channel_, std::move(statements), /*independent=*/false, options);
}

Expected<v1::BatchResponse> Client::IndependentBatch(std::vector<v1::Statement> statements,
                                                     const CallOptions& options) const {
  return SendBatch(channel_, std::move(statements), /*independent=*/true, options);
}

Expected<Transaction> Client::Begin(const CallOptions& options) const {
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
                                         CallOptions options, const RerunPolicy& policy) const {
  std::optional<std::minstd_rand> random;  // seeded only if there is a conflict
  nanoseconds delay_limit = std::max(policy.first_delay, nanoseconds::zero());
  for (int attempt = 1;; ++attempt) {
    const Clock::time_point began = Clock::now();
    Expected<Transaction> transaction = Begin(options);
    if (!transaction.ok()) return transaction.failure();
    Expected<void> result = body(*transaction);
    if (result.ok()) result = transaction->Commit();
    if (result.ok()) return result;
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
    if (failure.outcome() == v1::OUTCOME_COMMITTED || failure.outcome() == v1::OUTCOME_UNKNOWN) {
      failure.set_retryable(failure.retryable() && options.read_only);
      return failure;
    }
    // A body that overlooked a conflict sees only that its transaction was aborted.
    if (!IsConflict(failure) && !transaction->lost_conflict_) return failure;
    if (attempt >= policy.max_attempts) return failure;

    if (!random.has_value()) random.emplace(std::random_device()());
    const nanoseconds delay(
        std::uniform_int_distribution<nanoseconds::rep>(0, delay_limit.count())(*random));
    delay_limit = delay_limit < policy.max_delay / 2 ? delay_limit * 2 : policy.max_delay;
    const nanoseconds took = Clock::now() - began;
    // With no room for another attempt like this one, the conflict says more than a timeout would.
    if (options.timeout.has_value() && *options.timeout - took - delay <= took) return failure;
    Sleep(delay, options.stop);
    if (options.timeout.has_value()) *options.timeout -= Clock::now() - began;
  }
}

Expected<v1::HealthResponse> Client::Health(const CallOptions& options) const {
  return Exchange<v1::HealthResponse>(Call::Open(channel_, Method::kHealth, options),
                                      v1::HealthRequest(), v1::OUTCOME_NOT_EXECUTED);
}

Expected<v1::StatsResponse> Client::Stats(const CallOptions& options) const {
  return Exchange<v1::StatsResponse>(Call::Open(channel_, Method::kStats, options),
                                     v1::StatsRequest(), v1::OUTCOME_NOT_EXECUTED);
}

Expected<v1::ResetPoolResponse> Client::ResetPool(const CallOptions& options) const {
  return Exchange<v1::ResetPoolResponse>(Call::Open(channel_, Method::kResetPool, options),
                                         v1::ResetPoolRequest(), v1::OUTCOME_UNKNOWN);
}

}  // namespace pgkeel
