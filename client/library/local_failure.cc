#include "client/library/local_failure.h"

#include <algorithm>
#include <utility>

#include "pgkeel/wire/status.pb.h"
#include "text/utf8.h"

namespace pgkeel::inline client_library {
namespace {

bool HasValidText(const v1::Value& value) {
  return IsUtf8(value.text_value()) &&
         std::ranges::all_of(value.array_value().elements(), HasValidText);
}

v1::Failure NotUtf8(const std::string& what) {
  return MakeFailure(v1::FAILURE_CODE_INVALID_REQUEST, v1::OUTCOME_NOT_EXECUTED,
                     what + " is not valid UTF-8.",
                     "Convert text to UTF-8, and send binary data as a bytes parameter.");
}

}  // namespace

v1::Failure MakeFailure(v1::FailureCode code, v1::Outcome outcome, std::string message,
                        std::string suggestion) {
  v1::Failure failure;
  failure.set_code(code);
  failure.set_outcome(outcome);
  failure.set_message(std::move(message));
  failure.set_suggestion(std::move(suggestion));
  failure.mutable_duration();
  return failure;
}

void DoubtUnknownOutcome(v1::Failure& failure) {
  if (failure.outcome() == v1::OUTCOME_UNSPECIFIED || !v1::Outcome_IsValid(failure.outcome())) {
    failure.set_outcome(v1::OUTCOME_UNKNOWN);
  }
}

std::optional<v1::Failure> DecodeFailure(const std::string& status_details) {
  wire::Status status;
  if (!status.ParseFromString(status_details)) return std::nullopt;
  for (const auto& detail : status.details()) {
    v1::Failure failure;
    if (!detail.UnpackTo(&failure)) continue;
    DoubtUnknownOutcome(failure);
    return failure;
  }
  return std::nullopt;
}

std::optional<v1::Failure> CheckEncoding(const v1::Statement& statement) {
  if (!IsUtf8(statement.sql())) return NotUtf8("The SQL");
  for (int i = 0; i < statement.params_size(); ++i) {
    if (!HasValidText(statement.params(i))) return NotUtf8("Parameter $" + std::to_string(i + 1));
  }
  return std::nullopt;
}

std::optional<v1::Failure> CheckEncoding(const std::vector<v1::Statement>& statements) {
  for (std::size_t i = 0; i < statements.size(); ++i) {
    if (auto failure = CheckEncoding(statements[i])) {
      failure->set_statement_index(static_cast<std::uint32_t>(i));
      return failure;
    }
  }
  return std::nullopt;
}

std::optional<v1::Failure> CheckEncoding(const std::string& what, const std::string& text) {
  if (IsUtf8(text)) return std::nullopt;
  return NotUtf8(what);
}

std::optional<v1::Failure> CheckEncoding(const CallOptions& options) {
  if (!IsUtf8(options.idempotency_key)) return NotUtf8("The idempotency key");
  for (const auto& [name, value] : options.settings) {
    if (!IsUtf8(name) || !IsUtf8(value)) return NotUtf8("The setting " + Printable(name));
  }
  return std::nullopt;
}

}  // namespace pgkeel::inline client_library
