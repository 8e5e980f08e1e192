#include "client/library/retry.h"

#include <algorithm>
#include <condition_variable>
#include <mutex>
#include <random>
#include <string>
#include <utility>

namespace pgkeel::inline client_library {
namespace {

using std::chrono::nanoseconds;

// An attempt with less time than this would only replace a telling failure with a timeout.
constexpr nanoseconds kLeastUsefulTime = std::chrono::milliseconds(20);

constexpr std::chrono::seconds kLongest = std::chrono::days(365);

nanoseconds RetryAfter(const v1::Failure& failure) {
  const std::chrono::seconds seconds(failure.retry_after().seconds());
  return Bounded(std::clamp(seconds, std::chrono::seconds::zero(), kLongest) +
                 nanoseconds(failure.retry_after().nanos()));
}

}  // namespace

bool HadNoEffect(const v1::Failure& failure) {
  return failure.outcome() == v1::OUTCOME_NOT_EXECUTED ||
         failure.outcome() == v1::OUTCOME_ROLLED_BACK;
}

bool IsSafeToRepeat(const CallOptions& options) {
  return options.read_only || !options.idempotency_key.empty();
}

nanoseconds Bounded(nanoseconds duration) {
  return std::clamp<nanoseconds>(duration, nanoseconds::zero(), kLongest);
}

void Sleep(nanoseconds duration, const std::stop_token& stop) {
  std::mutex mutex;
  std::unique_lock lock(mutex);
  std::condition_variable_any().wait_for(lock, stop, duration, [] { return false; });
}

Backoff::Backoff(nanoseconds first, nanoseconds max)
    : limit_(Bounded(std::min(first, max))), max_(Bounded(max)) {}

nanoseconds Backoff::Next() {
  std::random_device random;
  const nanoseconds delay(
      std::uniform_int_distribution<nanoseconds::rep>(0, limit_.count())(random));
  limit_ = std::min(limit_ * 2, max_);
  return delay;
}

Attempts::Attempts(const RetryPolicy& policy, CallOptions options)
    : policy_(options.retry.value_or(policy)),
      timeout_(options.timeout),
      options_(std::move(options)),
      backoff_(policy_.first_delay, policy_.max_delay) {}

const CallOptions& Attempts::Next() {
  attempt_started_ = Clock::now();
  if (count_++ > 0) options_.timeout = TimeLeft();
  return options_;
}

std::optional<nanoseconds> Attempts::TimeLeft() const {
  if (!timeout_.has_value()) return std::nullopt;
  return Bounded(*timeout_) - (Clock::now() - started_);
}

bool Attempts::WaitToRepeat(const v1::Failure& failure) {
  if (!policy_.enabled || !failure.retryable()) return false;
  if (!HadNoEffect(failure) && !IsSafeToRepeat(options_)) return false;

  const Clock::time_point now = Clock::now();
  const nanoseconds delay = RetryAfter(failure) + backoff_.Next();
  nanoseconds needed = kLeastUsefulTime;
  // What ran out of time once would run out of less.
  if (failure.code() == v1::FAILURE_CODE_TIMEOUT ||
      failure.code() == v1::FAILURE_CODE_POOL_EXHAUSTED) {
    needed = std::max<nanoseconds>(needed, now - attempt_started_);
  }
  const nanoseconds left = Bounded(timeout_.value_or(policy_.max_elapsed)) - (now - started_);
  if (left - delay < needed) return false;

  previous_ = failure;
  if (failure.outcome() == v1::OUTCOME_COMMITTED ||
      (!HadNoEffect(failure) && !doubt_.has_value())) {
    doubt_ = failure;
  }
  Sleep(delay, options_.stop);  // after a stop, the next attempt sends nothing and says so
  return true;
}

v1::Failure Attempts::Conclude(v1::Failure last) const {
  if (!previous_.has_value()) return last;
  // An attempt that had no time to start says less than the one before it.
  if (last.code() == v1::FAILURE_CODE_TIMEOUT && last.outcome() == v1::OUTCOME_NOT_EXECUTED) {
    last = *previous_;
  }
  std::string& message = *last.mutable_message();
  message += " The call was tried " + std::to_string(count_) + " times.";
  if (doubt_.has_value() && last.outcome() != v1::OUTCOME_COMMITTED &&
      last.outcome() != doubt_->outcome()) {
    last.set_outcome(doubt_->outcome());
    message += doubt_->outcome() == v1::OUTCOME_COMMITTED
                   ? " An earlier attempt took effect: "
                   : " An earlier attempt may have taken effect: ";
    message += doubt_->message();
  }
  const nanoseconds took = Clock::now() - started_;
  last.mutable_duration()->set_seconds(took / std::chrono::seconds(1));
  last.mutable_duration()->set_nanos(static_cast<int>((took % std::chrono::seconds(1)).count()));
  return last;
}

}  // namespace pgkeel::inline client_library
