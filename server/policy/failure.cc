#include "server/policy/failure.h"

#include <algorithm>
#include <string_view>

#include "server/policy/proto_time.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

// Small enough that a failure fits in gRPC's trailers beside PostgreSQL's diagnostic.
constexpr std::size_t kMaxMessageBytes = 560;

// The sentences that do not say "again", each after a space.
std::string WithoutAdviceToRepeat(std::string_view suggestion) {
  std::string kept;
  while (!suggestion.empty()) {
    const std::size_t end = std::min(suggestion.find(". "), suggestion.size()) + 1;
    const std::string_view sentence = suggestion.substr(0, end);
    if (sentence.find(" again") == std::string_view::npos) kept.append(" ").append(sentence);
    suggestion.remove_prefix(std::min(end + 1, suggestion.size()));
  }
  return kept;
}

}  // namespace

Failure Permanent(v1::FailureCode code, std::string message, std::string suggestion) {
  Failure failure;
  failure.set_code(code);
  if (message.size() > kMaxMessageBytes || !IsUtf8(message)) {
    message = ClipUtf8(message, kMaxMessageBytes);
  }
  failure.set_message(std::move(message));
  failure.set_suggestion(std::move(suggestion));
  failure.set_outcome(v1::OUTCOME_NOT_EXECUTED);
  return failure;
}

Failure Transient(v1::FailureCode code, std::string message, std::string suggestion,
                  Duration retry_after) {
  Failure failure = Permanent(code, std::move(message), std::move(suggestion));
  failure.set_retryable(true);
  if (retry_after > 0s) SetDuration(retry_after, *failure.mutable_retry_after());
  return failure;
}

Failure InvalidRequest(std::string message, std::string suggestion) {
  return Permanent(v1::FAILURE_CODE_INVALID_REQUEST, std::move(message), std::move(suggestion));
}

Failure RanPast(const Budget& budget) {
  return Transient(v1::FAILURE_CODE_TIMEOUT, "The work ran past " + budget.Describe() + ".",
                   budget.Advice());
}

void SetOutcome(Failure& failure, v1::Outcome outcome, bool repeatable) {
  failure.set_outcome(outcome);
  if (HadNoEffect(outcome) || repeatable) return;
  failure.set_retryable(false);
  failure.clear_retry_after();
  const char* warning = outcome == v1::OUTCOME_COMMITTED
                            ? "Any write is committed, so do not send it again."
                            : "Any write may have been applied, so check before you send it again.";
  failure.set_suggestion(warning + WithoutAdviceToRepeat(failure.suggestion()));
}

}  // namespace pgkeel
