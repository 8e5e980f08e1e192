// Session: it waits for each step, and holds a lease for as long as a transaction or a pin needs
// one.
#ifndef PGKEEL_SERVER_CALLS_SESSION_H_
#define PGKEEL_SERVER_CALLS_SESSION_H_

#include <optional>

#include "pgkeel/v1/session.pb.h"
#include "server/exchange/engine.h"
#include "server/pool/message_streams.h"

namespace pgkeel {

// Nothing if the caller ended it.
Task<std::optional<Failure>> RunSession(Engine& engine, Call& call, MessageReader& reader,
                                        MessageWriter& writer);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CALLS_SESSION_H_
