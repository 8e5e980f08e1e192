// AdminService on the generated stubs.
#ifndef PGKEEL_TESTS_SUPPORT_ADMIN_CALLS_H_
#define PGKEEL_TESTS_SUPPORT_ADMIN_CALLS_H_

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>

#include "tests/support/multi_calls.h"

namespace pgkeel::test {

template <typename Response>
struct AdminAnswer : Ending {
  Response response;
};

AdminAnswer<v1::PauseResponse> Pause(const Server& server,
                                     std::chrono::nanoseconds deadline = kPatience,
                                     std::optional<std::chrono::milliseconds> limit = std::nullopt);
AdminAnswer<v1::ResumeResponse> Resume(const Server& server);
AdminAnswer<v1::ResetPoolResponse> ResetPool(const Server& server);
AdminAnswer<v1::ReloadResponse> ReloadSettings(const Server& server);
AdminAnswer<v1::ListCallersResponse> ListCallers(const Server& server);
AdminAnswer<v1::ListCallsResponse> ListCalls(const Server& server);
AdminAnswer<v1::CancelCallResponse> CancelCall(const Server& server, std::uint64_t id);
AdminAnswer<v1::ListStatementsResponse> ListStatements(const Server& server,
                                                       std::uint32_t limit = 0);

// Waits for a call in that state whose SQL has `text` in it, and throws if none comes.
v1::CallReport AwaitCall(const Server& server, const std::string& text, v1::CallState state);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_ADMIN_CALLS_H_
