// Turns a request's bytes into its message, asking the memory budget before each step.
#ifndef PGKEEL_SERVER_FRONT_GRPC_REQUEST_DECODER_H_
#define PGKEEL_SERVER_FRONT_GRPC_REQUEST_DECODER_H_

#include <grpcpp/support/byte_buffer.h>

#include <cstddef>
#include <optional>

#include "google/protobuf/message.h"
#include "server/policy/failure.h"
#include "server/runtime/memory_budget.h"

namespace pgkeel {

// Before a request is read: checks its length, and makes `memory` enough for its copies.
std::optional<Failure> ReserveForRequest(std::size_t length, std::size_t max_bytes,
                                         Reservation& memory);

inline constexpr const char* kAcceptedEncodings = "identity,deflate,gzip";

// gRPC prescribes statuses of its own for these two, which DecodeRequest may return.
Failure UnsupportedCompression();
Failure DamagedCompression();

// Grows `memory` to cover `message` and what is made from it, for as long as it is in use.
std::optional<Failure> DecodeRequest(grpc::ByteBuffer& bytes, bool compressed,
                                     std::size_t max_bytes, Reservation& memory,
                                     google::protobuf::Message& message);

// Sets the fields of `message` that are texts or messages and that `bytes` has, each to an empty
// value. So it shows what kind of request was refused, in no memory. False if `bytes` is malformed.
bool OutlineRequest(grpc::ByteBuffer& bytes, google::protobuf::Message& message);

// Parses one of several calls that arrived in a single message, once `memory` has grown to cover
// it.
std::optional<Failure> DecodePart(const std::string& bytes, Reservation& memory,
                                  google::protobuf::Message& message);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_REQUEST_DECODER_H_
