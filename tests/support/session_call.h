// A Session on the generated stubs.
#ifndef PGKEEL_TESTS_SUPPORT_SESSION_CALL_H_
#define PGKEEL_TESTS_SUPPORT_SESSION_CALL_H_

#include <grpcpp/client_context.h>

#include <chrono>
#include <memory>
#include <optional>
#include <ostream>
#include <string>
#include <vector>

#include "pgkeel/v1/database_service.grpc.pb.h"
#include "tests/support/multi_calls.h"
#include "tests/support/stream_options.h"

namespace pgkeel::test {

inline constexpr auto kNoTransaction = v1::TRANSACTION_STATE_NONE;
inline constexpr auto kOpenTransaction = v1::TRANSACTION_STATE_OPEN;
inline constexpr auto kFailedTransaction = v1::TRANSACTION_STATE_FAILED;

// All that came for one step.
struct StepAnswer {
  bool ok() const { return !ended && failure.code() == v1::FAILURE_CODE_UNSPECIFIED; }
  bool HoldsAConnection() const { return pinned || transaction != kNoTransaction; }
  // The first cell of the last result, or its tag if it has none; otherwise the whole answer.
  std::string Text() const;

  std::vector<v1::Result> results;  // those that had a last part
  v1::Result unfinished;
  std::string copied;   // by COPY TO STDOUT
  v1::Failure failure;  // the Ready's, or else the status's
  v1::TransactionState transaction = v1::TRANSACTION_STATE_UNSPECIFIED;
  bool pinned = false;
  bool carried = false;
  bool ended = false;  // the stream ended instead of giving a Ready
};

std::ostream& operator<<(std::ostream& stream, const StepAnswer& answer);

v1::SessionRequest StatementStep(const std::string& sql, const std::vector<v1::Value>& params = {});
v1::SessionRequest StatementsStep(const std::vector<std::string>& sql);
v1::SessionRequest ScriptStep(const std::string& script);
v1::SessionRequest PinStep();
v1::SessionRequest Within(std::chrono::milliseconds timeout, v1::SessionRequest step);

// One thread may send while another reads. Destruction cancels it.
class SessionCall {
 public:
  explicit SessionCall(const Server& server, const StreamOptions& how = {});
  ~SessionCall();

  // Each is false if the stream has ended.
  bool Send(v1::SessionRequest request);
  bool SendCopyData(const std::string& data);
  bool SendCopyDone();
  bool SendCancel();
  void SendNoMore() { stream_->WritesDone(); }

  std::optional<v1::SessionResponse> Next();
  // Reads to the next Ready. With `copy_data`, that is the whole answer to each copy_ready.
  StepAnswer Await(const std::optional<std::string>& copy_data = std::nullopt);
  // Reads to the next copy_ready. False if a Ready or the end came first.
  [[nodiscard]] bool AwaitCopyReady();

  StepAnswer Run(const v1::SessionRequest& step,
                 const std::optional<std::string>& copy_data = std::nullopt);
  StepAnswer Run(const std::string& sql, const std::vector<v1::Value>& params = {});
  StepAnswer Script(const std::string& script) { return Run(ScriptStep(script)); }
  std::string Text(const std::string& sql, const std::vector<v1::Value>& params = {});

  Ending Close();   // half-closes the stream
  Ending Finish();  // waits for the server to end it
  void Cancel() { context_.TryCancel(); }

 private:
  std::optional<v1::CallOptions> options_;
  grpc::ClientContext context_;
  std::unique_ptr<v1::DatabaseService::Stub> stub_;
  std::unique_ptr<grpc::ClientReaderWriter<v1::SessionRequest, v1::SessionResponse>> stream_;
  std::optional<Ending> ending_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_SESSION_CALL_H_
