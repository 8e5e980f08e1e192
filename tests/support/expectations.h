// What tests say about failures and times.
#ifndef PGKEEL_TESTS_SUPPORT_EXPECTATIONS_H_
#define PGKEEL_TESTS_SUPPORT_EXPECTATIONS_H_

#include <gmock/gmock.h>

#include <chrono>
#include <cstdlib>

#include "pgkeel/v1/failure.pb.h"

namespace pgkeel::test {

inline constexpr auto kTimeout = v1::FAILURE_CODE_TIMEOUT;
inline constexpr auto kConnectionFailed = v1::FAILURE_CODE_CONNECTION_FAILED;
inline constexpr auto kPoolExhausted = v1::FAILURE_CODE_POOL_EXHAUSTED;
inline constexpr auto kCircuitOpen = v1::FAILURE_CODE_CIRCUIT_OPEN;
inline constexpr auto kQueryError = v1::FAILURE_CODE_QUERY_ERROR;
inline constexpr auto kShuttingDown = v1::FAILURE_CODE_SHUTTING_DOWN;
inline constexpr auto kInvalidRequest = v1::FAILURE_CODE_INVALID_REQUEST;
inline constexpr auto kResultTooLarge = v1::FAILURE_CODE_RESULT_TOO_LARGE;

inline constexpr auto kNotExecuted = v1::OUTCOME_NOT_EXECUTED;
inline constexpr auto kRolledBack = v1::OUTCOME_ROLLED_BACK;
inline constexpr auto kCommitted = v1::OUTCOME_COMMITTED;
inline constexpr auto kUnknown = v1::OUTCOME_UNKNOWN;

// A Failure with that code and outcome, and with the explanation that every failure owes.
MATCHER_P2(IsFailure, code, outcome,
           v1::FailureCode_Name(code) + " with " + v1::Outcome_Name(outcome)) {
  *result_listener << arg.ShortDebugString();
  return arg.code() == code && arg.outcome() == outcome && !arg.message().empty() &&
         !arg.suggestion().empty() && arg.has_duration();
}

// An Answer or Ending that carries such a Failure.
MATCHER_P2(FailsWith, code, outcome,
           v1::FailureCode_Name(code) + " with " + v1::Outcome_Name(outcome)) {
  return !arg.ok() && testing::Matches(IsFailure(code, outcome))(arg.failure);
}

MATCHER(Succeeds, "succeeds") { return arg.ok(); }

inline std::chrono::nanoseconds ToChrono(const google::protobuf::Duration& time) {
  return std::chrono::seconds(time.seconds()) + std::chrono::nanoseconds(time.nanos());
}

inline void Set(google::protobuf::Duration* out, std::chrono::milliseconds time) {
  out->set_seconds(time.count() / 1000);
  out->set_nanos(static_cast<int>(time.count() % 1000) * 1'000'000);
}

class Stopwatch {
 public:
  std::chrono::nanoseconds Elapsed() const { return std::chrono::steady_clock::now() - start_; }

 private:
  std::chrono::steady_clock::time_point start_ = std::chrono::steady_clock::now();
};

// AddressSanitizer holds freed memory back, so a bound on growth needs room for its quarantine.
// scripts/test sets its options whenever the server has it.
// NOLINTNEXTLINE(concurrency-mt-unsafe): before main
inline const std::size_t kMemorySlack = std::getenv("ASAN_OPTIONS") == nullptr ? 0 : 600 << 20;
inline constexpr std::size_t kMiB = std::size_t{1} << 20;

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_EXPECTATIONS_H_
