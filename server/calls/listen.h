// Listen. It sends its own responses, and returns the failure that ends the stream.
#ifndef PGKEEL_SERVER_CALLS_LISTEN_H_
#define PGKEEL_SERVER_CALLS_LISTEN_H_

#include <optional>

#include "pgkeel/v1/listen.pb.h"
#include "server/exchange/engine.h"
#include "server/notifications/hub.h"
#include "server/pool/message_streams.h"

namespace pgkeel {

Task<std::optional<Failure>> RunListen(Engine& engine, NotificationHub& hub, Call& call,
                                       const v1::ListenRequest& request, MessageWriter& writer);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CALLS_LISTEN_H_
