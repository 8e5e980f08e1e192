// What the calls that wait for their callers have in common: Transaction, Session and CopyIn.
#ifndef PGKEEL_SERVER_EXCHANGE_INTERACTIVE_H_
#define PGKEEL_SERVER_EXCHANGE_INTERACTIVE_H_

#include "server/policy/failure.h"
#include "server/runtime/clock.h"

namespace pgkeel {

// Times a caller that owes the next message of a transaction or a COPY.
class SilenceTimer {
 public:
  explicit SilenceTimer(const TimeConfig& config)
      : limit_(config.transaction_idle_timeout), is_callers_(config.callers_idle_timeout) {}

  void Start(TimePoint now) { ends_ = std::min(ends_, now + limit_); }  // unless it is running
  void Stop() { ends_ = kNever; }
  TimePoint ends() const { return ends_; }
  Failure Expired() const;

 private:
  Duration limit_;
  bool is_callers_;
  TimePoint ends_ = kNever;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_INTERACTIVE_H_
