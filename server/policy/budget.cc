#include "server/policy/budget.h"

#include <algorithm>
#include <limits>

#include "text/duration.h"

namespace pgkeel {

Duration AdaptiveLimit(const TimeConfig& config, const Complexity& complexity, bool degraded) {
  if (!config.adaptive) return config.base_timeout;
  double factor = 1;
  if (complexity.several_tables) factor *= 1.5;
  if (complexity.subquery) factor *= 2;
  if (complexity.grouped) factor *= 1.5;
  if (complexity.many_rows) factor *= 1.5;
  if (complexity.explain) factor *= 3;
  if (degraded) factor *= 0.5;
  return std::clamp(std::chrono::round<Duration>(config.base_timeout * factor), config.min_timeout,
                    config.max_timeout);
}

Budget::Budget(const TimeConfig& config, const BudgetRequest& request)
    : total_(request.long_lived ? config.max_stream_timeout : config.max_timeout),
      limit_(request.long_lived ? Limit::kStreamMaximum : Limit::kMaximum),
      requested_(request.deadline || request.timeout) {
  if (config.callers_maximum) limit_ = Limit::kCallersMaximum;
  const auto shorten = [this](Duration total, Limit limit) {
    if (total > total_) return;
    total_ = std::max<Duration>(total, 0s);
    limit_ = limit;
  };
  if (request.deadline) shorten(*request.deadline - request.start, Limit::kDeadline);
  if (request.timeout) shorten(*request.timeout, Limit::kTimeout);
  if (!requested_ && !request.long_lived) shorten(request.adaptive, Limit::kAdaptive);
  end_ = request.start + total_;
  // A budget of a few milliseconds still gets half of itself to run in.
  margin_ = std::min(std::clamp(total_ / 10, config.min_margin, config.max_margin), total_ / 2);
}

Budget Budget::Unlimited(const TimeConfig& config, TimePoint start,
                         std::optional<TimePoint> deadline) {
  TimeConfig uncapped = config;
  uncapped.max_stream_timeout = std::chrono::years(100);
  return {uncapped, {.start = start, .deadline = deadline, .long_lived = true}};
}

Budget Budget::Exact(TimePoint start, Duration total, Limit limit) {
  Budget budget({.max_timeout = total, .min_margin = 0s, .max_margin = 0s},
                {.start = start, .timeout = total});
  budget.limit_ = limit;
  return budget;
}

Budget Budget::Shortened() const {
  Budget shorter = *this;
  shorter.end_ = stop() - margin_;
  return shorter;
}

std::chrono::milliseconds Budget::StatementTimeout(TimePoint now) const {
  using std::chrono::milliseconds;
  return std::clamp(std::chrono::floor<milliseconds>(stop() - now), milliseconds(1),
                    milliseconds(std::numeric_limits<std::int32_t>::max()));
}

std::string Budget::Describe() const {
  const std::string length = " (" + FormatDuration(total_) + ")";
  switch (limit_) {
    case Limit::kDeadline:
      return "the call's deadline" + length;
    case Limit::kTimeout:
      return "the call's options.timeout" + length;
    case Limit::kMaximum:
      return "the service's maximum, PGKEEL_MAX_TIMEOUT" + length;
    case Limit::kStreamMaximum:
      return "the service's maximum, PGKEEL_MAX_STREAM_TIMEOUT" + length;
    case Limit::kCallersMaximum:
      return "the caller's max_timeout" + length;
    case Limit::kStatementTimeout:
      return "the session's statement_timeout" + length;
    case Limit::kPoolTimeout:
      return "POOL_TIMEOUT" + length;
    case Limit::kAdaptive:
      break;
  }
  return "the adaptive limit for calls without a deadline" + length;
}

std::string Budget::Advice() const {
  switch (limit_) {
    case Limit::kMaximum:
      return "Make the work faster, use StreamQuery or Transaction, or raise PGKEEL_MAX_TIMEOUT.";
    case Limit::kStreamMaximum:
      return "Split the work, or raise PGKEEL_MAX_STREAM_TIMEOUT.";
    case Limit::kCallersMaximum:
      return "Make the work faster, or raise the caller's max_timeout in PGKEEL_CALLERS_FILE.";
    case Limit::kAdaptive:
      return "Give the call a deadline, or make the work faster.";
    case Limit::kDeadline:
    case Limit::kTimeout:
    case Limit::kStatementTimeout:
    case Limit::kPoolTimeout:
      break;
  }
  return "Allow more time, or make the work faster.";
}

}  // namespace pgkeel
