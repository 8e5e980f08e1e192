// Batches, streams and transactions on the generated stubs.
#ifndef PGKEEL_TESTS_SUPPORT_MULTI_CALLS_H_
#define PGKEEL_TESTS_SUPPORT_MULTI_CALLS_H_

#include <grpcpp/client_context.h>

#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "pgkeel/v1/database_service.grpc.pb.h"
#include "tests/support/calls.h"

namespace pgkeel::test {

// How a call ended.
struct Ending {
  Ending() = default;
  explicit Ending(grpc::Status ended);
  bool ok() const { return status.ok(); }

  grpc::Status status;
  v1::Failure failure;
};

std::ostream& operator<<(std::ostream& stream, const Ending& ending);

struct BatchAnswer : Ending {
  // The first cell of that statement's result, or else its failure's message.
  std::string Text(int statement) const;
  const v1::Failure& FailureOf(int statement) const {
    return response.entries(statement).failure();
  }

  v1::BatchResponse response;
};

enum class Mode : std::uint8_t { kAtomic, kIndependent };

v1::BatchRequest BatchOf(const std::vector<v1::Statement>& statements, Mode mode = Mode::kAtomic);
v1::BatchRequest BatchOfSql(const std::vector<std::string>& sql, Mode mode = Mode::kAtomic);
BatchAnswer Batch(const Server& server, const v1::BatchRequest& request,
                  std::chrono::nanoseconds deadline = kPatience);

// On a TCP connection of its own. Destruction cancels it, and a Txn too.
class Stream {
 public:
  Stream(const Server& server, const v1::StreamQueryRequest& request,
         std::chrono::nanoseconds deadline = 1min);
  Stream(const Server& server, const std::string& sql, std::chrono::nanoseconds deadline = 1min);
  ~Stream();

  std::optional<v1::StreamQueryResponse> Next();
  // Reads to the end, keeping the messages if asked.
  Ending Finish(std::vector<v1::StreamQueryResponse>* messages = nullptr);
  void Cancel() { context_.TryCancel(); }
  std::int64_t rows() const { return rows_; }

 private:
  std::unique_ptr<v1::DatabaseService::Stub> stub_;
  grpc::ClientContext context_;
  std::unique_ptr<grpc::ClientReader<v1::StreamQueryResponse>> reader_;
  std::int64_t rows_ = 0;
};

class Txn {
 public:
  // `options` travel with the first step.
  explicit Txn(const Server& server, std::optional<v1::CallOptions> options = std::nullopt,
               std::chrono::nanoseconds deadline = 1min);
  ~Txn();

  // Nothing if the stream ended instead of replying; Finish then says why.
  std::optional<v1::TransactionResponse> Send(v1::TransactionRequest request);
  // A statement's reply. If the stream ended, one that holds its failure.
  v1::TransactionResponse Run(const std::string& sql, const std::vector<v1::Value>& params = {});
  std::string Text(const std::string& sql, const std::vector<v1::Value>& params = {});

  // OK only after the matching `ended` reply.
  Ending Commit();
  Ending Rollback();
  Ending Close();   // half-closes the stream
  Ending Finish();  // waits for the server to end it
  void Cancel() { context_.TryCancel(); }

 private:
  Ending End(const v1::TransactionRequest& request, v1::Outcome expected);

  std::optional<v1::CallOptions> options_;
  grpc::ClientContext context_;
  std::unique_ptr<grpc::ClientReaderWriter<v1::TransactionRequest, v1::TransactionResponse>>
      stream_;
  std::optional<Ending> ending_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_MULTI_CALLS_H_
