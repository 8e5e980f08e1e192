// Decides whether a call that has failed on one lease is given another.
#ifndef PGKEEL_SERVER_EXCHANGE_RERUNS_H_
#define PGKEEL_SERVER_EXCHANGE_RERUNS_H_

#include <algorithm>
#include <cstdint>

#include "server/exchange/exchange.h"
#include "server/pool/lease_queue.h"

namespace pgkeel {

class Reruns {
 public:
  Reruns(const CallSetup& setup, LeaseTerms& terms) : setup_(setup), terms_(terms) {}

  enum class When : std::uint8_t { kNoMore, kAtOnce, kAfterAPause };

  // It may change the terms of the next lease.
  When After(Exchange& exchange, const Failure& failure);

  // The last failure speaks for the runs before it too.
  Failure Conclude(Failure last) const {
    last.set_outcome(std::max(worst_, last.outcome()));
    return last;
  }

 private:
  static constexpr int kMaxLeases = 3;
  // A statement that ends its own backend would otherwise do so until the budget ran out.
  static constexpr int kMaxLosses = 4;

  const CallSetup& setup_;
  LeaseTerms& terms_;
  int leases_ = 0;
  int losses_ = 0;
  v1::Outcome worst_ = v1::OUTCOME_UNSPECIFIED;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_RERUNS_H_
