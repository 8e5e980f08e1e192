// Decides how a statement's parameters are sent, so that each keeps its meaning.
#ifndef PGKEEL_SERVER_EXCHANGE_BINDING_H_
#define PGKEEL_SERVER_EXCHANGE_BINDING_H_

#include <cstdint>

#include "server/exchange/exchange.h"

namespace pgkeel {

// Queues the statement. When its types are not known, or `sink` needs them first, it flies what
// is queued in order to ask, and stops if that does. A COPY with the
// client is run there and then.
Task<Stopped> BindAndExecute(Exchange& exchange, const PlannedStatement& statement,
                             std::uint32_t index, RowSink& sink);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_BINDING_H_
