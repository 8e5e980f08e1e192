// When a failed call is sent again, and what its attempts add up to.
#ifndef PGKEEL_CLIENT_LIBRARY_RETRY_H_
#define PGKEEL_CLIENT_LIBRARY_RETRY_H_

#include <chrono>
#include <optional>
#include <stop_token>

#include "pgkeel/options.h"
#include "pgkeel/v1/failure.pb.h"

namespace pgkeel::inline client_library {

bool HadNoEffect(const v1::Failure& failure);

// Whether a call may be sent again though it may have taken effect.
bool IsSafeToRepeat(const CallOptions& options);

// From zero to a year, so that a huge duration, such as nanoseconds::max(), overflows no sum.
std::chrono::nanoseconds Bounded(std::chrono::nanoseconds duration);

// Ends early on a stop request.
void Sleep(std::chrono::nanoseconds duration, const std::stop_token& stop);

// Random waits, up to a limit that doubles from `first` to `max`.
class Backoff {
 public:
  Backoff(std::chrono::nanoseconds first, std::chrono::nanoseconds max);

  std::chrono::nanoseconds Next();

 private:
  std::chrono::nanoseconds limit_;
  std::chrono::nanoseconds max_;
};

// The attempts of one call. Its timeout runs from construction.
class Attempts {
 public:
  // `policy` holds unless the options have their own.
  Attempts(const RetryPolicy& policy, CallOptions options);

  // Starts an attempt: the call's options, with what is left of the timeout.
  const CallOptions& Next();

  // Of the latest attempt.
  const CallOptions& options() const { return options_; }
  std::chrono::nanoseconds TimeInAttempt() const { return Clock::now() - attempt_started_; }

  std::optional<std::chrono::nanoseconds> TimeLeft() const;

  // After a failed attempt: whether to make another. If so, the backoff has been waited out.
  bool WaitToRepeat(const v1::Failure& failure);

  // The failure of the whole call, given that of its last attempt.
  v1::Failure Conclude(v1::Failure last) const;

 private:
  using Clock = std::chrono::steady_clock;

  const RetryPolicy policy_;
  const std::optional<std::chrono::nanoseconds> timeout_;
  const Clock::time_point started_ = Clock::now();
  CallOptions options_;
  Backoff backoff_;
  Clock::time_point attempt_started_;
  int count_ = 0;
  std::optional<v1::Failure> previous_;
  std::optional<v1::Failure> doubt_;  // an earlier attempt that did, or may have, taken effect
};

// Calls `attempt`, which takes CallOptions and returns an Expected, until it need not be repeated.
template <typename Attempt>
auto WithRetries(const RetryPolicy& policy, const CallOptions& options, Attempt attempt)
    -> decltype(attempt(options)) {
  Attempts attempts(policy, options);
  while (true) {
    auto result = attempt(attempts.Next());
    if (result.ok()) return result;
    if (!attempts.WaitToRepeat(result.failure())) return attempts.Conclude(result.failure());
  }
}

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_RETRY_H_
