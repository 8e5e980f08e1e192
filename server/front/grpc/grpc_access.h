// Access, in gRPC's terms. An Access must outlive what is made from it.
#ifndef PGKEEL_SERVER_FRONT_GRPC_GRPC_ACCESS_H_
#define PGKEEL_SERVER_FRONT_GRPC_GRPC_ACCESS_H_

#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server_context.h>

#include <memory>

#include "server/access/access.h"

namespace pgkeel {

// With TLS, each handshake uses the certificates that are then in force.
std::shared_ptr<grpc::ServerCredentials> ListenerCredentials(const Access& access);

Credentials CredentialsOf(const grpc::ServerContextBase& context);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_GRPC_ACCESS_H_
