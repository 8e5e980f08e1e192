// One of several calls that arrived in a single message.
#ifndef PGKEEL_SERVER_FRONT_GRPC_REQUEST_PART_H_
#define PGKEEL_SERVER_FRONT_GRPC_REQUEST_PART_H_

#include <optional>
#include <string>

#include "google/protobuf/message.h"
#include "server/policy/failure.h"
#include "server/runtime/memory_budget.h"

namespace pgkeel {

// Parses it as a whole request would be, once `memory` has grown to cover it.
std::optional<Failure> DecodePart(const std::string& bytes, Reservation& memory,
                                  google::protobuf::Message& message);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_REQUEST_PART_H_
