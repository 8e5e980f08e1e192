// Reads failures and the API's enums.
#ifndef PGKEEL_FAILURE_H_
#define PGKEEL_FAILURE_H_

#include <string>

#include "pgkeel/v1/admin_service.pb.h"
#include "pgkeel/v1/call.pb.h"
#include "pgkeel/v1/failure.pb.h"

namespace pgkeel::inline client_library {

// The names that the documentation, logs and metrics use: "pool_exhausted", "rolled_back".
std::string Name(v1::FailureCode code);
std::string Name(v1::Outcome outcome);
std::string Name(v1::WriteState state);
std::string Name(v1::LifecycleState state);
std::string Name(v1::CircuitState state);
std::string Name(v1::CallState state);
std::string Name(v1::Pinning pinning);

// One printable line with the code, message, outcome and suggestion, and then any data type,
// internal query and context, and the first few notices.
std::string Describe(const v1::Failure& failure);

// A serialization failure or a deadlock, which running the whole transaction again may cure.
bool IsConflict(const v1::Failure& failure);

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_FAILURE_H_
