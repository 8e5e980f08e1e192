// The two shapes in which statements are flown: inside transaction blocks, or outside any.
#ifndef PGKEEL_SERVER_EXCHANGE_FLIGHTS_H_
#define PGKEEL_SERVER_EXCHANGE_FLIGHTS_H_

#include <cstdint>

#include "server/exchange/exchange.h"

namespace pgkeel {

// Work of pgkeel's own inside the caller's transaction.
class TransactionHooks {
 public:
  virtual ~TransactionHooks() = default;
  // After BEGIN, and before the call's settings.
  virtual void AfterBegin(Exchange& /*exchange*/) {}
  // Before statement `index`, once pgkeel may send queries.
  virtual void BeforeStatement(Exchange& /*exchange*/, std::uint32_t /*index*/) {}
  // After the statements are queued, and before COMMIT, which is not sent if this stops.
  virtual Task<Stopped> BeforeCommit(Exchange& exchange, RowSink& sink) = 0;
};

// Queues the statement, with its parameters sent so that each keeps its meaning. When their types
// are not known, or `sink` needs them first, it flies what is queued in order to ask. A COPY with
// the client is run there and then.
Task<Stopped> BindAndExecute(Exchange& exchange, const PlannedStatement& statement,
                             std::uint32_t index, RowSink& sink);

// Queues all of a transaction but its COMMIT, which must not follow a stop. Its `statements`
// are numbered from `first`.
Task<Stopped> QueueTransaction(Exchange& exchange, Statements statements, std::uint32_t first,
                               RowSink& sink, TransactionHooks* hooks);

// Flies statements [first, end): in one transaction, or `independent`ly in one each. Either way
// PostgreSQL skips all that follows an error or a cancel, so nothing runs behind our back.
Task<Stopped> FlyRange(Exchange& exchange, Statements statements, std::uint32_t first,
                       std::uint32_t end, bool independent, RowSink& sink,
                       TransactionHooks* hooks = nullptr);

// Whether the statement must, and may, run outside a transaction block: as its text shows, or as
// PostgreSQL has just said by refusing it.
bool IsKnownToStandAlone(Exchange& exchange, const PlannedStatement& statement);
bool IsFoundToStandAlone(Exchange& exchange, const PlannedStatement& statement, const Stop& stop);
Task<Stopped> FlyStandalone(Exchange& exchange, const PlannedStatement& statement,
                            std::uint32_t index, RowSink& sink);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_FLIGHTS_H_
