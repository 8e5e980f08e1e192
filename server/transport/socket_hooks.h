// Shows CallerSockets what gRPC does with its sockets.
//
// gRPC has no hook for accepting a connection or for the bytes on one, and a relay in front of it
// would cost every call four more system calls. So, as postgres/read_meter.h does for libpq, the
// program supplies its own accept4, recvmsg, sendmsg, shutdown and close, and for TLS its own
// SSL_read, SSL_write and SSL_free. On anything but a caller's connection they are the libraries'
// own.
#ifndef PGKEEL_SERVER_TRANSPORT_SOCKET_HOOKS_H_
#define PGKEEL_SERVER_TRANSPORT_SOCKET_HOOKS_H_

#include <memory>

#include "server/transport/caller_sockets.h"

namespace pgkeel {

// For the whole process, before gRPC accepts anything. Null ends it.
void HookSockets(std::shared_ptr<CallerSockets> sockets);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TRANSPORT_SOCKET_HOOKS_H_
