// Transaction: its statements arrive one at a time, and it takes a connection at the first.
#ifndef PGKEEL_SERVER_CALLS_TRANSACTION_H_
#define PGKEEL_SERVER_CALLS_TRANSACTION_H_

#include <optional>

#include "pgkeel/v1/query.pb.h"
#include "server/exchange/engine.h"
#include "server/pool/message_streams.h"

namespace pgkeel {

// Nothing if it ended as the caller asked.
Task<std::optional<Failure>> RunTransaction(Engine& engine, Call& call, MessageReader& reader,
                                            MessageWriter& writer);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CALLS_TRANSACTION_H_
