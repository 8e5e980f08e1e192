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
                                       Standalone standalone, TransactionHooks* hooks = nullptr);

// RunAtomic, and then whatever it takes to finish the collector's results.
Task<std::optional<Failure>> CollectAtomic(Exchange& exchange, Statements statements,
                                           ResultCollector& collector, Standalone standalone);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_ATOMIC_H_
