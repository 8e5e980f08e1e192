#include "pgkeel/transaction.h"

#include <utility>

#include "client/library/call.h"
#include "client/library/local_failure.h"
#include "pgkeel/failure.h"

namespace pgkeel::inline client_library {

Transaction::Transaction(std::unique_ptr<Call> call) : call_(std::move(call)) {}

Transaction::Transaction(Transaction&& other) noexcept = default;
Transaction& Transaction::operator=(Transaction&& other) noexcept = default;
Transaction::~Transaction() = default;

Expected<v1::Result> Transaction::Execute(v1::Statement statement) {
  if (!open()) return Ended();
  if (auto failure = CheckEncoding(statement)) return *std::move(failure);
  v1::TransactionRequest request;
  *request.mutable_statement() = std::move(statement);
  Expected<v1::TransactionResponse> reply = Step(request);
  if (!reply.ok()) return reply.failure();
  if (reply->has_failure()) {
    lost_conflict_ = lost_conflict_ || IsConflict(reply->failure());
    return reply->failure();
  }
  lost_conflict_ = false;
  return std::move(*reply->mutable_result());
}

Expected<void> Transaction::Commit() {
  if (committed_) return {};
  if (!open()) return Ended();
  v1::TransactionRequest request;
  request.mutable_commit();
  const Expected<v1::TransactionResponse> reply = Step(request);
  if (!reply.ok()) return reply.failure();
  committed_ = reply->ended() == v1::OUTCOME_COMMITTED;
  if (committed_) {
    commit_notices_.assign(reply->notices().begin(), reply->notices().end());
    // Losing the status now changes nothing. Waiting for it keeps the call from being cancelled.
    static_cast<void>(call_->Finish());
  } else {
    failure_ = reply->has_failure() ? reply->failure() : call_->FinishEarly();
  }
  call_.reset();
  return committed_ ? Expected<void>() : Ended();
}

void Transaction::Rollback() {
  if (!open()) return;
  v1::TransactionRequest request;
  request.mutable_rollback();
  if (Step(request).ok()) static_cast<void>(call_->Finish());
  call_.reset();
}

Expected<v1::TransactionResponse> Transaction::Step(const v1::TransactionRequest& request) {
  // Only a commit can make anything last, so until one is sent the outcome is certain.
  if (request.has_commit()) {
    call_->WriteLast(request, v1::OUTCOME_UNKNOWN);
  } else if (request.has_rollback()) {
    call_->WriteLast(request, v1::OUTCOME_ROLLED_BACK);
  } else {
    call_->Write(request,
                 request.has_statement() ? v1::OUTCOME_ROLLED_BACK : v1::OUTCOME_NOT_EXECUTED);
  }
  v1::TransactionResponse reply;
  if (call_->Read(reply)) return reply;
  failure_ = call_->FinishEarly();
  call_.reset();
  return Ended();
}

v1::Failure Transaction::Ended() const {
  if (failure_.has_value()) return *failure_;
  return MakeFailure(v1::FAILURE_CODE_INVALID_REQUEST, v1::OUTCOME_NOT_EXECUTED,
                     committed_ ? "The transaction has already been committed."
                                : "The transaction has already been rolled back.",
                     "Begin a new transaction.");
}

}  // namespace pgkeel::inline client_library
