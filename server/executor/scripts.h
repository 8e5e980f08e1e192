// What Query, StreamQuery and Batch send over an exchange.
#ifndef PGKEEL_SERVER_EXECUTOR_SCRIPTS_H_
#define PGKEEL_SERVER_EXECUTOR_SCRIPTS_H_

#include <cstdint>
#include <optional>

#include "pgkeel/v1/query.pb.h"
#include "server/executor/collector.h"
#include "server/executor/exchange.h"

namespace pgkeel {

enum class Standalone : std::uint8_t { kAllowed, kRefused };

// One transaction in one round trip: begin, settings, statements, commit and reset. Where that
// is allowed, a single statement that refuses a transaction block runs without one.
Task<std::optional<Failure>> RunAtomic(Exchange& exchange, Statements statements, RowSink& sink,
                                       Standalone standalone);

// RunAtomic, and then whatever it takes to finish the collector's results.
Task<std::optional<Failure>> CollectAtomic(Exchange& exchange, Statements statements,
                                           Collector& collector, Standalone standalone);

// Work of pgkeel's own inside the caller's transaction.
class Envelope {
 public:
  virtual ~Envelope() = default;
  // After BEGIN, and before the call's settings.
  virtual void Open(Exchange& /*exchange*/) {}
  // Before statement `index`, once pgkeel may send queries.
  virtual void Precede(Exchange& /*exchange*/, std::uint32_t /*index*/) {}
  // After the statements are queued, and before COMMIT, which is not sent after false.
  virtual Task<bool> Seal(Exchange& exchange, RowSink& sink) = 0;
};

// RunAtomic inside an envelope.
Task<std::optional<Failure>> RunEnveloped(Exchange& exchange, Statements statements, RowSink& sink,
                                          Envelope& envelope);

// A transaction for each statement, and an entry for each in `response`. A failure only if the
// connection turned out dead before anything ran.
Task<std::optional<Failure>> RunIndependent(Exchange& exchange, Statements statements,
                                            std::size_t max_bytes, Reservation& memory,
                                            v1::BatchResponse& response);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXECUTOR_SCRIPTS_H_
