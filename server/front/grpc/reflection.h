// grpc.reflection.v1alpha. gRPC's own implementation takes a thread for each stream, and reads
// messages of any size before credentials can be checked.
#ifndef PGKEEL_SERVER_FRONT_GRPC_REFLECTION_H_
#define PGKEEL_SERVER_FRONT_GRPC_REFLECTION_H_

#include <optional>

#include "server/front/grpc/wire.h"

namespace pgkeel {

const google::protobuf::MethodDescriptor* ReflectionMethod();

// Answers until the caller has finished. Tools keep the stream open, so a drain ends it too.
Task<std::optional<Failure>> Reflect(Call& call, Wire& wire);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_REFLECTION_H_
