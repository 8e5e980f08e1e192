// A Batch whose statements each commit or fail alone.
#ifndef PGKEEL_SERVER_CALLS_INDEPENDENT_BATCH_H_
#define PGKEEL_SERVER_CALLS_INDEPENDENT_BATCH_H_

#include <optional>

#include "pgkeel/v1/query.pb.h"
#include "server/exchange/exchange.h"

namespace pgkeel {

// A transaction for each statement, and an entry for each in `response`. A failure only if the
// connection turned out dead before anything ran.
Task<std::optional<Failure>> RunIndependent(Exchange& exchange, Statements statements,
                                            std::size_t max_bytes, Reservation& memory,
                                            v1::BatchResponse& response);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CALLS_INDEPENDENT_BATCH_H_
