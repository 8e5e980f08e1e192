#include "client/library/statement_call.h"

#include <chrono>
#include <optional>
#include <utility>

#include "client/library/call.h"
#include "client/library/call_options.h"
#include "pgkeel/key.h"

namespace pgkeel::inline client_library {
namespace {

bool TakesKey(const v1::QueryRequest& /*request*/) { return true; }
bool TakesKey(const v1::BatchRequest& request) { return !request.independent(); }

// The same call again would get another key, and so be another write.
void AdviseAboutKey(const std::string& key, v1::Failure& failure) {
  failure.set_retryable(false);
  failure.set_suggestion(
      "Repeat the write only under its key, or ask GetWrite what became of it. Its key is " + key +
      ".");
}

}  // namespace

template <typename Response>
StatementCall<Response>::StatementCall(std::shared_ptr<Channel> channel, Request request,
                                       CallOptions options)
    : channel_(std::move(channel)),
      presence_(channel_->multiplexer()),
      request_(std::move(request)),
      generates_key_(options.generate_key.value_or(channel_->options().generate_keys) &&
                     !options.read_only && options.idempotency_key.empty() && TakesKey(request_)),
      attempts_(channel_->options().retry, WithKey(std::move(options))) {
  const CallOptions& keyed = attempts_.options();
  if (!keyed.idempotency_key.empty() || keyed.buffer_if_unavailable) {
    request_.mutable_write()->set_idempotency_key(keyed.idempotency_key);
    request_.mutable_write()->set_buffer_if_unavailable(keyed.buffer_if_unavailable);
  }
  request_.mutable_options()->set_packed_rows(keyed.packed_rows);
}

template <typename Response>
CallOptions StatementCall<Response>::WithKey(CallOptions options) const {
  if (generates_key_) options.idempotency_key = NewKey();
  return options;
}

template <typename Response>
bool StatementCall<Response>::Begin(Multiplexer::Awaited awaited) {
  begun_ = true;
  shared_ = channel_->multiplexer().Start(request_, attempts_.Next(), awaited);
  return shared_ != nullptr;
}

template <typename Response>
Expected<Response> StatementCall<Response>::EndAttempt() {
  begun_ = false;
  const std::unique_ptr<SharedAttempt> shared = std::move(shared_);
  if (auto answer = shared == nullptr ? std::nullopt : shared->Await()) {
    if (answer->has_failure()) return std::move(*answer->mutable_failure());
    if constexpr (kIsQuery) {
      return std::move(*answer->mutable_query());
    } else {
      return std::move(*answer->mutable_batch());
    }
  }
  // In whole milliseconds, so that a failure normally quotes the timeout as it was given.
  CallOptions rest = attempts_.options();
  if (rest.timeout.has_value()) {
    rest.timeout = Bounded(*rest.timeout) -
                   std::chrono::floor<std::chrono::milliseconds>(attempts_.TimeInAttempt());
  }
  auto call = OpenWithOptions(channel_, kIsQuery ? Method::kQuery : Method::kBatch, rest,
                              *request_.mutable_options());
  return Exchange<Response>(std::move(call), request_, v1::OUTCOME_UNKNOWN);
}

template <typename Response>
Expected<Response> StatementCall<Response>::Finish() {
  while (true) {
    if (!begun_) Begin(Multiplexer::Awaited::kAtOnce);
    Expected<Response> response = EndAttempt();
    if (response.ok()) return response;
    if (attempts_.WaitToRepeat(response.failure())) continue;
    v1::Failure failure = attempts_.Conclude(response.failure());
    if (generates_key_ && !HadNoEffect(failure))
      AdviseAboutKey(attempts_.options().idempotency_key, failure);
    return failure;
  }
}

template class StatementCall<v1::QueryResponse>;
template class StatementCall<v1::BatchResponse>;

}  // namespace pgkeel::inline client_library
