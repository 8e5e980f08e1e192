// CopyIn and CopyOut on the generated stubs. Destruction cancels either.
#ifndef PGKEEL_TESTS_SUPPORT_COPY_CALLS_H_
#define PGKEEL_TESTS_SUPPORT_COPY_CALLS_H_

#include <grpcpp/client_context.h>

#include <memory>
#include <optional>
#include <string>

#include "pgkeel/v1/database_service.grpc.pb.h"
#include "tests/support/multi_calls.h"
#include "tests/support/stream_options.h"

namespace pgkeel::test {

struct CopyInAnswer : Ending {
  v1::CopyInResponse response;
};

class CopyInCall {
 public:
  // Sends the first message, unless there is no SQL.
  CopyInCall(const Server& server, const std::optional<std::string>& sql,
             const StreamOptions& how = {});
  ~CopyInCall();

  // False if the call has ended.
  bool Send(const v1::CopyInRequest& request) { return writer_->Write(request); }
  bool Send(const std::string& data);
  bool SendCommit();

  CopyInAnswer Commit(const std::string& last_data = "");
  CopyInAnswer Close();   // half-closes the stream
  CopyInAnswer Finish();  // waits for the server to end it
  void Cancel() { context_.TryCancel(); }

 private:
  grpc::ClientContext context_;
  v1::CopyInResponse response_;
  std::unique_ptr<v1::DatabaseService::Stub> stub_;
  std::unique_ptr<grpc::ClientWriter<v1::CopyInRequest>> writer_;
};

struct CopyOutAnswer : Ending {
  std::string data;
  v1::CopyOutResponse last;
};

class CopyOutCall {
 public:
  CopyOutCall(const Server& server, const std::string& sql, const StreamOptions& how = {});
  ~CopyOutCall();

  std::optional<v1::CopyOutResponse> Next();
  CopyOutAnswer Finish();  // with all that Next has not taken
  void Cancel() { context_.TryCancel(); }

 private:
  grpc::ClientContext context_;
  std::unique_ptr<v1::DatabaseService::Stub> stub_;
  std::unique_ptr<grpc::ClientReader<v1::CopyOutResponse>> reader_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_COPY_CALLS_H_
