#include "client/library/local_failure.h"

#include <algorithm>
#include <string_view>
#include <utility>

#include "absl/strings/ascii.h"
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

bool IsTraceparent(std::string_view text) {
  constexpr std::string_view kForm = "xx-xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx-xxxxxxxxxxxxxxxx-xx";
  constexpr std::size_t kMaxBytes = 512;
  const auto fits = [](char form, char c) {
    return form == '-' ? c == '-' : absl::ascii_isxdigit(c) && !absl::ascii_isupper(c);
  };
  if (!std::ranges::equal(kForm, text.substr(0, kForm.size()), fits)) return false;
  // Versions after 00 may add fields.
  const std::string_view rest = text.substr(kForm.size());
  return rest.empty() ||
         (!text.starts_with("00") && rest.starts_with('-') && text.size() <= kMaxBytes &&
          std::ranges::all_of(rest, absl::ascii_isgraph));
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

std::optional<v1::Failure> CheckTraceparent(const std::string& traceparent) {
  if (traceparent.empty() || IsTraceparent(traceparent)) return std::nullopt;
  return MakeFailure(v1::FAILURE_CODE_INVALID_REQUEST, v1::OUTCOME_NOT_EXECUTED,
                     "The traceparent is not a W3C trace context.",
                     "Give groups of 2, 32, 16 and 2 lower-case hex digits with dashes between "
                     "them, or leave it empty.");
}

}  // namespace pgkeel::inline client_library
