#include "client/library/session_step.h"

#include <algorithm>
#include <string_view>
#include <utility>

#include "absl/strings/ascii.h"
#include "client/library/local_failure.h"

namespace pgkeel::inline client_library {
namespace {

// Inside a transaction block not even a procedure can commit, so the first word decides. A
// statement that starts with anything else, such as a comment, is given the benefit of the doubt.
bool MayEndTransaction(const v1::Statement& statement) {
  const std::string& sql = statement.sql();
  const auto start = std::ranges::find_if_not(sql, absl::ascii_isspace);
  const std::string word = absl::AsciiStrToLower(
      std::string(start, std::find_if_not(start, sql.end(), absl::ascii_isalpha)));
  return word.empty() || word == "commit" || word == "end" || word == "prepare" ||
         word == "rollback" || word == "abort";
}

v1::Outcome OutcomeIfLost(const v1::SessionRequest& request, v1::TransactionState before) {
  const bool in_transaction = before != v1::TRANSACTION_STATE_NONE;
  if (request.step_case() == v1::SessionRequest::STEP_NOT_SET) {
    return in_transaction ? v1::OUTCOME_ROLLED_BACK : v1::OUTCOME_NOT_EXECUTED;
  }
  if (!in_transaction || request.has_script()) return v1::OUTCOME_UNKNOWN;
  const bool may_end =
      request.has_statement()
          ? MayEndTransaction(request.statement())
          : std::ranges::any_of(request.statements().statements(), MayEndTransaction);
  return may_end ? v1::OUTCOME_UNKNOWN : v1::OUTCOME_ROLLED_BACK;
}

v1::Failure MissingFunction(const std::string& statement, const std::string& function) {
  return MakeFailure(v1::FAILURE_CODE_INVALID_REQUEST, v1::OUTCOME_UNKNOWN,
                     "The step has a " + statement + ", but its options have no " + function + ".",
                     "Set StepOptions::" + function + ".");
}

}  // namespace

std::optional<v1::Ready> SessionStep::Run(const v1::SessionRequest& request,
                                          v1::TransactionState before) {
  if_lost_ = OutcomeIfLost(request, before);
  call_.Write(request, if_lost_);
  v1::SessionResponse response;
  while (true) {
    if (!cancelled_) {
      static_cast<void>(call_.Readable(std::chrono::nanoseconds::max(), options_.stop));
      if (options_.stop.stop_requested()) Cancel();
    }
    if (!call_.Read(response)) return std::nullopt;
    if (response.has_chunk() && !TakeChunk(*response.mutable_chunk())) {
      call_.RejectMessage();
      return std::nullopt;
    }
    if (response.copy_ready() && !response.has_ready()) {
      SendCopyData(request.has_statement() ? v1::OUTCOME_ROLLED_BACK : if_lost_);
    }
    if (!response.copy_data().empty()) TakeCopyData(response.copy_data());
    if (response.has_ready()) return std::move(*response.mutable_ready());
  }
}

Expected<std::vector<v1::Result>> SessionStep::Conclude(const v1::Ready& ready) && {
  if (!abandoned_.has_value()) {
    if (ready.has_failure()) return ready.failure();
    return std::move(results_);
  }
  if (ready.has_failure()) {
    abandoned_->set_outcome(ready.failure().outcome());
  } else {
    const bool ended = ready.transaction() == v1::TRANSACTION_STATE_NONE;
    abandoned_->set_outcome(ended ? v1::OUTCOME_COMMITTED : v1::OUTCOME_UNKNOWN);
  }
  return *std::move(abandoned_);
}

bool SessionStep::TakeChunk(v1::Result& chunk) {
  if (!mid_result_) {
    results_.emplace_back();
    unpacker_ = {};
  }
  if (!unpacker_.Unpack(chunk)) return false;
  mid_result_ = chunk.command_tag().empty();
  v1::Result& result = results_.back();
  if (options_.on_rows) {
    if (chunk.columns().empty()) chunk.mutable_columns()->Swap(result.mutable_columns());
    seen_ = true;
    unwanted_ = unwanted_ || !options_.on_rows(chunk);
    if (unwanted_) Cancel();
    chunk.clear_rows();
  }
  if (!chunk.columns().empty()) result.mutable_columns()->Swap(chunk.mutable_columns());
  for (v1::Row& row : *chunk.mutable_rows()) *result.add_rows() = std::move(row);
  chunk.clear_columns();
  chunk.clear_rows();
  result.MergeFrom(chunk);
  return true;
}

void SessionStep::TakeCopyData(const std::string& bytes) {
  if (!options_.copy_to) {
    Abandon(MissingFunction("COPY TO STDOUT", "copy_to"));
    return;
  }
  seen_ = true;
  unwanted_ = unwanted_ || !options_.copy_to(bytes);
  if (unwanted_) Cancel();
}

void SessionStep::SendCopyData(v1::Outcome until_done) {
  if (!options_.copy_from) Abandon(MissingFunction("COPY FROM STDIN", "copy_from"));
  // An answer before the end of the data is the step's failure.
  const auto goes_on = [this] {
    if (options_.stop.stop_requested()) Cancel();
    return !cancelled_ && !call_.Readable(std::chrono::nanoseconds::zero());
  };
  const v1::Outcome once_done = std::exchange(if_lost_, until_done);
  v1::SessionRequest request;
  for (bool more = true; more;) {
    if (!goes_on()) return;
    seen_ = true;
    const Expected<std::string> bytes = options_.copy_from();
    if (!bytes.ok()) {
      Abandon(bytes.failure());
      return;
    }
    for (std::size_t at = 0; at < bytes->size(); at += kCopyMessageBytes) {
      if (at > 0 && !goes_on()) return;
      request.set_copy_data(bytes->substr(at, kCopyMessageBytes));
      call_.Write(request, if_lost_);
    }
    more = !bytes->empty();
  }
  if (!goes_on()) return;
  request.mutable_copy_done();
  if_lost_ = once_done;
  call_.Write(request, if_lost_);
}

void SessionStep::Cancel() {
  if (std::exchange(cancelled_, true)) return;
  v1::SessionRequest request;
  request.mutable_cancel();
  call_.Write(request, if_lost_);
}

void SessionStep::Abandon(v1::Failure why) {
  if (!abandoned_.has_value()) abandoned_ = std::move(why);
  seen_ = true;
  Cancel();
}

}  // namespace pgkeel::inline client_library
