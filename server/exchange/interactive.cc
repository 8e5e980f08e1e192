#include "server/exchange/interactive.h"

#include <fmt/core.h>

#include "text/duration.h"

namespace pgkeel {

Failure SilenceTimer::Expired() const {
  return Transient(v1::FAILURE_CODE_TIMEOUT,
                   fmt::format("The transaction was silent for {} ({}).",
                               is_callers_ ? "the caller's transaction_idle_timeout"
                                           : "PGKEEL_TRANSACTION_IDLE_TIMEOUT",
                               FormatDuration(limit_)),
                   "Do slow work outside the transaction, or raise the limit.");
}

}  // namespace pgkeel
