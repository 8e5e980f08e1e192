// Runs statements as one transaction, and again after a rollback where that helps.
#ifndef PGKEEL_SERVER_EXCHANGE_ATOMIC_H_
#define PGKEEL_SERVER_EXCHANGE_ATOMIC_H_

#include <cstdint>
#include <optional>

#include "server/exchange/flights.h"
#include "server/results/result_collector.h"

namespace pgkeel {

enum class Standalone : std::uint8_t { kAllowed, kRefused };

// One transaction in one round trip: begin, settings, statements, commit and reset. Where that
// is allowed, a single statement that refuses a transaction block runs without one.
Task<std::optional<Failure>> RunAtomic(Exchange& exchange, Statements statements, RowSink& sink,
                                       Standalone standalone);

// RunAtomic, and then whatever it takes to finish the collector's results.
Task<std::optional<Failure>> CollectAtomic(Exchange& exchange, Statements statements,
                                           ResultCollector& collector, Standalone standalone);

// RunAtomic with work of pgkeel's own in the transaction.
Task<std::optional<Failure>> RunWithHooks(Exchange& exchange, Statements statements, RowSink& sink,
                                          TransactionHooks& hooks);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_ATOMIC_H_
