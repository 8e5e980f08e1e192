#include "server/telemetry/names.h"

#include "absl/strings/ascii.h"

namespace pgkeel {
namespace {

std::string Shorten(const std::string& name, std::string_view prefix) {
  return absl::AsciiStrToLower(name.substr(prefix.size()));
}

}  // namespace

std::string Name(v1::FailureCode code) {
  if (code == v1::FAILURE_CODE_UNSPECIFIED) return "ok";
  return Shorten(v1::FailureCode_Name(code), "FAILURE_CODE_");
}

std::string Name(v1::Outcome outcome) { return Shorten(v1::Outcome_Name(outcome), "OUTCOME_"); }

std::string Name(v1::LifecycleState state) {
  return Shorten(v1::LifecycleState_Name(state), "LIFECYCLE_STATE_");
}

std::string Name(v1::CircuitState state) {
  return Shorten(v1::CircuitState_Name(state), "CIRCUIT_STATE_");
}

}  // namespace pgkeel
