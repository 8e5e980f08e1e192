// Failures that the client finds or makes itself.
#ifndef PGKEEL_CLIENT_LIBRARY_LOCAL_FAILURE_H_
#define PGKEEL_CLIENT_LIBRARY_LOCAL_FAILURE_H_

#include <optional>
#include <string>
#include <vector>

#include "pgkeel/options.h"
#include "pgkeel/v1/failure.pb.h"

namespace pgkeel::inline client_library {

v1::Failure MakeFailure(v1::FailureCode code, v1::Outcome outcome, std::string message,
                        std::string suggestion);

// Assumes nothing of an outcome that a newer service added.
void DoubtUnknownOutcome(v1::Failure& failure);

// The Failure in the bytes of a google.rpc.Status, if it has one.
std::optional<v1::Failure> DecodeFailure(const std::string& status_details);

// Protobuf cannot carry a string that is not UTF-8, and the service's answer to one would not say
// which it was. These refuse it before anything is sent.
std::optional<v1::Failure> CheckEncoding(const v1::Statement& statement);
std::optional<v1::Failure> CheckEncoding(const std::vector<v1::Statement>& statements);
std::optional<v1::Failure> CheckEncoding(const CallOptions& options);
std::optional<v1::Failure> CheckEncoding(const std::string& what, const std::string& text);

// Refuses a traceparent that is neither empty nor in the W3C's form. gRPC would end the process
// over some of the bytes that a header cannot hold.
std::optional<v1::Failure> CheckTraceparent(const std::string& traceparent);

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_LOCAL_FAILURE_H_
