// Calls on the generated stubs, as any gRPC client would make them.
#ifndef PGKEEL_TESTS_SUPPORT_CALLS_H_
#define PGKEEL_TESTS_SUPPORT_CALLS_H_

#include <grpcpp/client_context.h>
#include <grpcpp/support/status.h>

#include <chrono>
#include <future>
#include <map>
#include <optional>
#include <ostream>
#include <string>
#include <vector>

#include "pgkeel/v1/database_service.grpc.pb.h"
#include "tests/support/eventually.h"
#include "tests/support/server.h"
#include "tests/support/values.h"

namespace pgkeel::test {

inline constexpr std::chrono::nanoseconds kNoDeadline = std::chrono::nanoseconds::max();

void SetDeadline(grpc::ClientContext& context, std::chrono::nanoseconds deadline);

struct Answer {
  bool ok() const { return status.ok(); }
  const v1::Result& result() const { return response.result(); }
  // Throws, with the whole answer, if there is no such cell.
  const v1::Value& Cell(int row = 0, int column = 0) const;
  // ToText of that cell. If there is none, the whole answer, so that a comparison shows it.
  std::string Text(int row = 0, int column = 0) const;

  grpc::Status status;
  v1::QueryResponse response;
  v1::Failure failure;  // empty if the status carries none
  std::map<std::string, std::string> trailers;
  std::chrono::nanoseconds elapsed{0};
};

std::ostream& operator<<(std::ostream& stream, const Answer& answer);

// The Failure among a status's details.
std::optional<v1::Failure> DecodeFailure(const grpc::Status& status);

v1::QueryRequest Request(const std::string& sql, const std::vector<v1::Value>& params = {});

// These may be called from several threads at once.
Answer Query(const Server& server, const v1::QueryRequest& request,
             std::chrono::nanoseconds deadline = kPatience);
Answer Query(const Server& server, const std::string& sql,
             const std::vector<v1::Value>& params = {},
             std::chrono::nanoseconds deadline = kPatience);
// With a context of the test's own, for metadata.
Answer Query(const Server& server, const v1::QueryRequest& request, grpc::ClientContext& context);
// On a stub of the test's own, as of a channel with a retry policy.
Answer Query(v1::DatabaseService::Stub& stub, const v1::QueryRequest& request,
             std::chrono::nanoseconds deadline = kPatience);

// A Query on a thread of its own. Destruction cancels it. `server` must outlive it.
class BackgroundQuery {
 public:
  BackgroundQuery(const Server& server, const v1::QueryRequest& request,
                  std::chrono::nanoseconds deadline = kPatience);
  BackgroundQuery(const Server& server, const std::string& sql,
                  std::chrono::nanoseconds deadline = kPatience);
  BackgroundQuery(const BackgroundQuery&) = delete;
  BackgroundQuery& operator=(const BackgroundQuery&) = delete;
  ~BackgroundQuery();

  void Cancel() { context_.TryCancel(); }
  bool Done() const;
  // Throws if the call outlasts `bound`.
  const Answer& Await(std::chrono::nanoseconds bound = 1min) const;

 private:
  grpc::ClientContext context_;
  std::shared_future<Answer> answer_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_CALLS_H_
