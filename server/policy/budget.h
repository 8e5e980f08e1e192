// A call's one allowance of time, for queueing, connecting and executing.
//
//   start ............................ stop .. cancel ....... answer ....... end
//                                      |<--------------- margin ------------->|
//
// PostgreSQL's statement_timeout fires at `stop`. Should it not, the service cancels, and then
// answers without PostgreSQL, still ahead of the caller's own deadline at `end`.
#ifndef PGKEEL_SERVER_POLICY_BUDGET_H_
#define PGKEEL_SERVER_POLICY_BUDGET_H_

#include <cstdint>
#include <optional>
#include <string>

#include "server/config/config.h"
#include "server/runtime/clock.h"

namespace pgkeel {

// What makes a statement likely to be slow.
struct Complexity {
  bool several_tables = false;
  bool subquery = false;
  bool grouped = false;
  bool many_rows = false;
  bool explain = false;
};

// The budget of a call that asks for none.
Duration AdaptiveLimit(const TimeConfig& config, const Complexity& complexity, bool degraded);

struct BudgetRequest {
  TimePoint start;
  std::optional<TimePoint> deadline;  // gRPC's
  std::optional<Duration> timeout;    // options.timeout
  bool long_lived = false;            // a stream or transaction
  Duration adaptive{};
};

class Budget {
 public:
  enum class Limit : std::uint8_t {
    kDeadline,
    kTimeout,
    kMaximum,
    kStreamMaximum,
    kCallersMaximum,
    kAdaptive,
    kStatementTimeout,  // these two are the PostgreSQL port's
    kPoolTimeout,
  };

  Budget(const TimeConfig& config, const BudgetRequest& request);

  // For pgkeel's own work: the most that a call may have.
  static Budget Longest(const TimeConfig& config, TimePoint start) {
    return {config, {.start = start, .timeout = config.max_timeout + 1ns}};
  }

  // For a stream that only its caller's deadline limits, if it has one.
  static Budget Unlimited(const TimeConfig& config, TimePoint start,
                          std::optional<TimePoint> deadline);

  // One of exactly that length, which stops only at its end.
  static Budget Exact(TimePoint start, Duration total, Limit limit);

  // Ends a margin before this one stops, which leaves time to do something else instead.
  Budget Shortened() const;

  TimePoint stop() const { return end_ - margin_; }
  TimePoint cancel() const { return stop() + margin_ / 8; }
  TimePoint answer() const { return end_ - margin_ / 2; }
  TimePoint end() const { return end_; }

  Limit limit() const { return limit_; }
  bool requested() const { return requested_; }  // the caller gave a deadline or a timeout

  // What is left until `stop`, and never 0, which to PostgreSQL means no limit.
  std::chrono::milliseconds StatementTimeout(TimePoint now) const;

  std::string Describe() const;  // "the call's deadline (3s)"
  std::string Advice() const;    // how to get more time

 private:
  Duration total_;
  Limit limit_;
  bool requested_;
  TimePoint end_;
  Duration margin_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POLICY_BUDGET_H_
