// Shows CallerSockets what gRPC does with its sockets.
//
// gRPC has no hook for the bytes on a connection, and a relay in front of it would cost every call
// four more system calls. So, as postgres/libpq/read_meter.h does for libpq, the program supplies
// its own recvmsg, sendmsg and shutdown, and for TLS its own SSL_read and SSL_write. They act on
// the sockets that were handed to gRPC, and on server sessions that have negotiated HTTP/2. On
// anything else they are the libraries' own.
#ifndef PGKEEL_SERVER_FRONT_GRPC_SOCKETS_SOCKET_HOOKS_H_
#define PGKEEL_SERVER_FRONT_GRPC_SOCKETS_SOCKET_HOOKS_H_

#include <memory>

#include "server/front/grpc/sockets/caller_sockets.h"

namespace pgkeel {

// For the whole process, before gRPC is given a connection. Null ends it.
void HookSockets(std::shared_ptr<CallerSockets> sockets);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_SOCKETS_SOCKET_HOOKS_H_
