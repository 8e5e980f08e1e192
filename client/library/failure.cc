#include "pgkeel/failure.h"

#include <algorithm>
#include <string_view>

#include "absl/strings/ascii.h"
#include "text/utf8.h"

namespace pgkeel::inline client_library {
namespace {

// `name` is empty for a value that a newer service added.
std::string ShortName(const std::string& name, std::string_view prefix, int number) {
  if (name.empty()) return absl::AsciiStrToLower(std::string(prefix)) + std::to_string(number);
  return absl::AsciiStrToLower(name.substr(prefix.size()));
}

std::string Aside(const std::string& label, const std::string& text) {
  return text.empty() ? "" : " (" + label + ": " + text + ")";
}

// A loop can raise a hundred, which would bury the failure in a line of a log.
std::string FirstNotices(const v1::Failure& failure) {
  constexpr int kMaxNotices = 3;
  const int shown = std::min(failure.notices_size(), kMaxNotices);
  std::string text;
  for (int i = 0; i < shown; ++i) {
    text += Aside(failure.notices(i).severity(), failure.notices(i).message());
  }
  if (shown == failure.notices_size()) return text;
  return text + Aside("more notices", std::to_string(failure.notices_size() - shown));
}

}  // namespace

std::string Name(v1::FailureCode code) {
  return ShortName(v1::FailureCode_Name(code), "FAILURE_CODE_", code);
}

std::string Name(v1::Outcome outcome) {
  return ShortName(v1::Outcome_Name(outcome), "OUTCOME_", outcome);
}

std::string Name(v1::WriteState state) {
  return ShortName(v1::WriteState_Name(state), "WRITE_STATE_", state);
}

std::string Name(v1::LifecycleState state) {
  return ShortName(v1::LifecycleState_Name(state), "LIFECYCLE_STATE_", state);
}

std::string Name(v1::CircuitState state) {
  return ShortName(v1::CircuitState_Name(state), "CIRCUIT_STATE_", state);
}

std::string Name(v1::CallState state) {
  return ShortName(v1::CallState_Name(state), "CALL_STATE_", state);
}

std::string Name(v1::Pinning pinning) {
  return ShortName(v1::Pinning_Name(pinning), "PINNING_", pinning);
}

std::string Describe(const v1::Failure& failure) {
  std::string line = "[" + Name(failure.code()) + "] " + failure.message() +
                     " (outcome: " + Name(failure.outcome()) + ")";
  if (!failure.suggestion().empty()) line += " " + failure.suggestion();
  const v1::Diagnostic& postgres = failure.postgres();
  line += Aside("data type", postgres.datatype()) + Aside("query", postgres.internal_query()) +
          Aside("context", postgres.context()) + FirstNotices(failure);
  return Printable(line);
}

bool IsConflict(const v1::Failure& failure) {
  const std::string& sqlstate = failure.postgres().sqlstate();
  return sqlstate == "40001" || sqlstate == "40P01";
}

}  // namespace pgkeel::inline client_library
