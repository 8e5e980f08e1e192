// Access, in gRPC's terms. An Access must outlive what is made from it.
#ifndef PGKEEL_SERVER_RPC_GRPC_ACCESS_H_
#define PGKEEL_SERVER_RPC_GRPC_ACCESS_H_

#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server_builder.h>
#include <grpcpp/server_context.h>

#include <functional>
#include <memory>
#include <optional>

#include "server/rpc/access.h"

namespace pgkeel {

// With TLS, each handshake uses the certificates that are then in force.
std::shared_ptr<grpc::ServerCredentials> ListenerCredentials(const Access& access);

Credentials CredentialsOf(const grpc::ServerContextBase& context);

// gRPC's reflection service has no hook for refusing a call, so its answers are replaced.
using Refusal = std::function<std::optional<Failure>(const Credentials&)>;
void GuardReflection(Refusal refusal, grpc::ServerBuilder& builder);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RPC_GRPC_ACCESS_H_
