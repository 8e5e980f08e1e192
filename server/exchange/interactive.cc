#include "server/exchange/interactive.h"

#include <fmt/core.h>

#include "text/duration.h"

namespace pgkeel {

Failure SilenceTimer::Expired() const {
  return Transient(
      v1::FAILURE_CODE_TIMEOUT,
      fmt::format("The transaction was silent for PGKEEL_TRANSACTION_IDLE_TIMEOUT ({}).",
                  FormatDuration(limit_)),
      "Do slow work outside the transaction, or raise the limit.");
}

void AbortTransaction(Pipeline& pipeline, std::uint32_t index) {
  pipeline.Send({.purpose = Purpose::kStatement, .statement = index},
                "SELECT 'pgkeel: a statement of this transaction failed'::pg_catalog.int4", {});
}

Failure CannotCommit(const Failure& cause) {
  Failure failure = Permanent(
      cause.code(),
      "The transaction cannot commit, because a statement in it failed: " + cause.message(),
      "Run the transaction again, or use ROLLBACK TO SAVEPOINT before you commit.");
  failure.set_retryable(cause.retryable());
  if (cause.has_postgres()) *failure.mutable_postgres() = cause.postgres();
  failure.set_outcome(v1::OUTCOME_ROLLED_BACK);
  return failure;
}

}  // namespace pgkeel
