#include "client/library/session_stream.h"

#include <google/protobuf/util/time_util.h>

#include <exception>
#include <stop_token>

#include "absl/cleanup/cleanup.h"
#include "client/library/call_options.h"
#include "client/library/channel.h"
#include "client/library/local_failure.h"
#include "client/library/retry.h"
#include "client/library/row_unpacker.h"
#include "client/library/session_step.h"

namespace pgkeel::inline client_library {
namespace {

// Several replicas may be draining at once, but a service that always asks for another stream
// must not hold a step for ever.
constexpr int kMaxReopenings = 8;

v1::Failure StoppedBeforeSending() {
  return MakeFailure(v1::FAILURE_CODE_CANCELLED, v1::OUTCOME_NOT_EXECUTED,
                     "The step was cancelled.", "Repeat it if it is still wanted.");
}

}  // namespace

SessionStream::Results SessionStream::Run(v1::SessionRequest request, const StepOptions& options) {
  if (auto failure = CheckTraceparent(options.traceparent)) return *std::move(failure);
  request.set_traceparent(options.traceparent);
  // A wait between attempts ends at either stop.
  std::stop_source either;
  const auto stop = [&either] { either.request_stop(); };
  const std::stop_callback on_session_stop(options_.stop, stop);
  const std::stop_callback on_step_stop(options.stop, stop);
  Attempts attempts(channel_->options().retry,
                    {.timeout = options.timeout.has_value() ? options.timeout : options_.timeout,
                     .stop = either.get_token(),
                     .retry = options_.retry});
  for (int reopenings = 0; !end_.has_value();) {
    const bool held = Holds() || in_doubt_;
    bool seen = false;
    Results results = RunOnce(request, options, attempts.Next().timeout, seen);
    if (results.ok()) return results;
    const v1::Failure& failure = results.failure();
    if (!seen && open() && !Holds()) {
      if (failure.reopen_session() && ++reopenings <= kMaxReopenings) continue;
      if (!held && attempts.WaitToRepeat(failure)) continue;
    }
    return attempts.Conclude(failure);
  }
  v1::Failure failure = *end_;
  failure.set_outcome(v1::OUTCOME_NOT_EXECUTED);  // of this step
  return failure;
}

SessionStream::Results SessionStream::RunOnce(v1::SessionRequest& request,
                                              const StepOptions& options,
                                              std::optional<std::chrono::nanoseconds> timeout,
                                              bool& seen) {
  if (options.stop.stop_requested()) return StoppedBeforeSending();
  if (call_ != nullptr) {
    // Between steps the service sends nothing but the end of the stream.
    call_->StartStep(timeout, options.stop);
    call_->SetOutcomeIfLost(transaction_ == v1::TRANSACTION_STATE_NONE ? v1::OUTCOME_NOT_EXECUTED
                                                                       : v1::OUTCOME_ROLLED_BACK);
    if (call_->Readable(std::chrono::nanoseconds::zero())) {
      if (v1::SessionResponse stray; call_->Read(stray)) call_->Cancel();
      v1::Failure failure = TakeEnd();
      if (!open()) return failure;
    }
  }
  request.clear_options();
  if (call_ == nullptr) {
    CallOptions opening = options_;
    opening.timeout = timeout;
    auto call = OpenWithOptions(channel_, Method::kSession, opening, *request.mutable_options());
    if (!call.ok()) return call.failure();
    if (options.stop.stop_requested()) return StoppedBeforeSending();
    request.mutable_options()->clear_timeout();  // each step brings its own
    AskForPackedRows(*request.mutable_options());
    call_ = *std::move(call);
    accepted_ = false;
    timeout = call_->TimeLeft();
    call_->StartStep(timeout, options.stop);
  }
  if (timeout.has_value()) {
    *request.mutable_timeout() =
        google::protobuf::util::TimeUtil::NanosecondsToDuration(Bounded(*timeout).count());
  }

  const absl::Cleanup on_exception = [this, before = std::uncaught_exceptions()] {
    if (std::uncaught_exceptions() == before) return;
    End(MakeFailure(v1::FAILURE_CODE_CANCELLED, v1::OUTCOME_UNKNOWN,
                    "An exception ended the session in the middle of a step.", ""));
  };
  SessionStep step(*call_, options);
  const std::optional<v1::Ready> ready = step.Run(request, transaction_);
  seen = step.seen();
  if (!ready.has_value()) return TakeEnd();
  accepted_ = true;
  in_doubt_ = ready->has_failure() && (Holds() || in_doubt_);
  pinned_ = ready->pinned();
  carried_ = ready->carried();
  transaction_ = ready->transaction();
  return std::move(step).Conclude(*ready);
}

v1::Failure SessionStream::TakeEnd() {
  v1::Failure failure = call_->FinishEarly();
  // A service that ends a session in any other way knows of a loss that this side may not.
  const bool harmless =
      failure.reopen_session() || (!in_doubt_ && !(accepted_ && call_->EndedByService()));
  call_.reset();
  if (harmless && !Holds() && !options_.stop.stop_requested()) {
    in_doubt_ = false;
    return failure;
  }
  return End(std::move(failure));
}

v1::Failure SessionStream::End(v1::Failure why) {
  why.set_retryable(false);
  why.set_reopen_session(false);
  why.set_suggestion(why.suggestion() + (why.suggestion().empty() ? "" : " ") +
                     "This session has ended, with its transaction, locks and settings; open "
                     "another.");
  end_ = why;
  call_.reset();
  pinned_ = carried_ = false;
  transaction_ = v1::TRANSACTION_STATE_NONE;
  return why;
}

void SessionStream::Close() {
  if (call_ != nullptr) {
    call_->StartStep(options_.timeout, {});
    call_->CloseWrites();
    static_cast<void>(call_->Finish());  // however the stream ends, the session does too
  }
  if (open()) {
    End(MakeFailure(v1::FAILURE_CODE_INVALID_REQUEST, v1::OUTCOME_NOT_EXECUTED,
                    "The session has been closed.", ""));
  }
}

}  // namespace pgkeel::inline client_library
