// A call's options, as the service takes them.
#ifndef PGKEEL_CLIENT_LIBRARY_CALL_OPTIONS_H_
#define PGKEEL_CLIENT_LIBRARY_CALL_OPTIONS_H_

#include <chrono>
#include <memory>
#include <optional>
#include <string>

#include "client/library/call.h"
#include "pgkeel/options.h"

namespace pgkeel::inline client_library {

// `options` must have passed CheckEncoding.
void FillInOptions(const CallOptions& options, std::optional<std::chrono::nanoseconds> time_left,
                   v1::CallOptions& wire);

// Connects, then fills in `wire` with the time that connecting has left.
Expected<std::unique_ptr<Call>> OpenWithOptions(const std::shared_ptr<Channel>& channel,
                                                Method method, const CallOptions& options,
                                                v1::CallOptions& wire);

// For a call that takes no key. Ignoring one would leave the caller believing that a repeat is
// safe.
std::optional<v1::Failure> RefuseKey(const CallOptions& options, const std::string& call);

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_CALL_OPTIONS_H_
