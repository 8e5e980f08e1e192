// Times, messages and tokens, as gRPC takes them.
#ifndef PGKEEL_CLIENT_LIBRARY_GRPC_PARTS_H_
#define PGKEEL_CLIENT_LIBRARY_GRPC_PARTS_H_

#include <google/protobuf/message_lite.h>
#include <grpcpp/client_context.h>
#include <grpcpp/support/byte_buffer.h>

#include <chrono>
#include <string>

#include "client/library/credentials.h"

namespace pgkeel::inline client_library {

gpr_timespec After(std::chrono::nanoseconds duration);

grpc::ByteBuffer Encode(const google::protobuf::MessageLite& message);
bool Decode(const grpc::ByteBuffer& buffer, google::protobuf::MessageLite& message);

void Authorize(const Credentials& credentials, grpc::ClientContext& context);

// A proxy may quote the header that it refuses.
std::string WithoutToken(const Credentials& credentials, const std::string& text);

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_GRPC_PARTS_H_
