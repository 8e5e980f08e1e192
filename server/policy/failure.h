// The typed failure that crosses every layer.
#ifndef PGKEEL_SERVER_POLICY_FAILURE_H_
#define PGKEEL_SERVER_POLICY_FAILURE_H_

#include <string>
#include <utility>
#include <variant>

#include "pgkeel/v1/failure.pb.h"
#include "server/policy/budget.h"

namespace pgkeel {

using Failure = v1::Failure;

// A value, or the reason that there is none.
template <typename T>
class [[nodiscard]] Fallible {
 public:
  Fallible(T value) : held_(std::move(value)) {}            // NOLINT(google-explicit-constructor)
  Fallible(Failure failure) : held_(std::move(failure)) {}  // NOLINT(google-explicit-constructor)

  bool ok() const { return held_.index() == 0; }
  T& operator*() { return std::get<T>(held_); }
  T* operator->() { return &std::get<T>(held_); }
  Failure& failure() { return std::get<Failure>(held_); }

 private:
  std::variant<T, Failure> held_;
};

// A failure that sending the same request again would only repeat.
Failure Permanent(v1::FailureCode code, std::string message, std::string suggestion);

// A failure that may pass, perhaps after `retry_after`.
Failure Transient(v1::FailureCode code, std::string message, std::string suggestion,
                  Duration retry_after = 0s);

Failure InvalidRequest(std::string message, std::string suggestion);

Failure RanPast(const Budget& budget);

// The failures above start as NOT_EXECUTED. This records what really became of the call, and
// withdraws `retryable` unless a repeat is harmless: nothing took effect, or the call is
// `repeatable` (read-only or keyed). With it go the suggestion's sentences that say "again", so
// advice to repeat a call needs that word, and a sentence of its own.
void SetOutcome(Failure& failure, v1::Outcome outcome, bool repeatable);

inline bool HadNoEffect(v1::Outcome outcome) {
  return outcome == v1::OUTCOME_NOT_EXECUTED || outcome == v1::OUTCOME_ROLLED_BACK;
}

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POLICY_FAILURE_H_
