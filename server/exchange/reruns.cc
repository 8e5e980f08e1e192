#include "server/exchange/reruns.h"

namespace pgkeel {

Reruns::When Reruns::After(Exchange& exchange, const Failure& failure) {
  FlightReader& flight = exchange.flight();
  const bool lost = failure.code() == v1::FAILURE_CODE_CONNECTION_FAILED;
  const bool harmless = HadNoEffect(failure.outcome());
  const bool found_dead = (flight.found_dead() && harmless && !flight.Halted()) ||
                          (lost && failure.outcome() == v1::OUTCOME_NOT_EXECUTED);
  // A stream or transaction may already have told its caller something.
  const bool brief = terms_.kind == LeaseKind::kBrief;
  const bool moves = flight.should_move() && harmless && brief && !terms_.wants_writable;
  if ((found_dead || moves) && ++leases_ < kMaxLeases) {
    terms_.wants_writable |= moves;
    return When::kAtOnce;
  }
  if (!terms_.patient || flight.Halted()) return When::kNoMore;
  if (found_dead || (flight.met_standby() && harmless && brief)) return When::kAfterAPause;
  if (setup_.keyed && !setup_.own_statements) return When::kNoMore;  // the ledger repeats it
  if (!lost || !brief || (!harmless && !setup_.read_only) || ++losses_ > kMaxLosses)
    return When::kNoMore;
  worst_ = std::max(worst_, failure.outcome());
  return When::kAfterAPause;
}

}  // namespace pgkeel
