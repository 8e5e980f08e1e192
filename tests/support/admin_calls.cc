#include "tests/support/admin_calls.h"

#include <stdexcept>

#include "absl/strings/match.h"
#include "tests/support/expectations.h"

namespace pgkeel::test {
namespace {

using AdminStub = v1::AdminService::Stub;

template <typename Request, typename Response>
AdminAnswer<Response> AskAdmin(const Server& server,
                               grpc::Status (AdminStub::*method)(grpc::ClientContext*,
                                                                 const Request&, Response*),
                               const Request& request = {},
                               std::chrono::nanoseconds deadline = kPatience) {
  grpc::ClientContext context;
  SetDeadline(context, deadline);
  Response response;
  const Ending ending((server.admin().*method)(&context, request, &response));
  return {ending, response};
}

}  // namespace

AdminAnswer<v1::PauseResponse> Pause(const Server& server, std::chrono::nanoseconds deadline,
                                     std::optional<std::chrono::milliseconds> limit) {
  v1::PauseRequest request;
  if (limit) Set(request.mutable_limit(), *limit);
  return AskAdmin(server, &AdminStub::Pause, request, deadline);
}

AdminAnswer<v1::ResumeResponse> Resume(const Server& server) {
  return AskAdmin(server, &AdminStub::Resume);
}

AdminAnswer<v1::ResetPoolResponse> ResetPool(const Server& server) {
  return AskAdmin(server, &AdminStub::ResetPool);
}

AdminAnswer<v1::ReloadResponse> ReloadSettings(const Server& server) {
  return AskAdmin(server, &AdminStub::Reload);
}

AdminAnswer<v1::ListCallersResponse> ListCallers(const Server& server) {
  return AskAdmin(server, &AdminStub::ListCallers);
}

AdminAnswer<v1::ListCallsResponse> ListCalls(const Server& server) {
  return AskAdmin(server, &AdminStub::ListCalls);
}

AdminAnswer<v1::CancelCallResponse> CancelCall(const Server& server, std::uint64_t id) {
  v1::CancelCallRequest request;
  request.set_id(id);
  return AskAdmin(server, &AdminStub::CancelCall, request);
}

AdminAnswer<v1::ListStatementsResponse> ListStatements(const Server& server, std::uint32_t limit) {
  v1::ListStatementsRequest request;
  request.set_limit(limit);
  return AskAdmin(server, &AdminStub::ListStatements, request);
}

v1::CallReport AwaitCall(const Server& server, const std::string& text, v1::CallState state) {
  v1::ListCallsResponse listed;
  v1::CallReport found;
  const bool came = Eventually([&] {
    listed = ListCalls(server).response;
    for (const v1::CallReport& call : listed.calls()) {
      if (call.state() == state && absl::StrContains(call.sql(), text)) found = call;
    }
    return found.id() != 0;
  });
  if (!came) throw std::runtime_error("no call with " + text + " in: " + listed.DebugString());
  return found;
}

}  // namespace pgkeel::test
