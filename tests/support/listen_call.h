// A Listen stream on the generated stubs.
#ifndef PGKEEL_TESTS_SUPPORT_LISTEN_CALL_H_
#define PGKEEL_TESTS_SUPPORT_LISTEN_CALL_H_

#include <grpcpp/client_context.h>

#include <memory>
#include <string>
#include <vector>

#include "pgkeel/v1/database_service.grpc.pb.h"
#include "tests/support/multi_calls.h"
#include "tests/support/stream_options.h"

namespace pgkeel::test {

// Destruction cancels it.
class ListenCall {
 public:
  // What Next returns, other than notifications.
  static constexpr const char* kListening = "listening";
  static constexpr const char* kConnectionGap = "gap CAUSE_CONNECTION_LOST";
  static constexpr const char* kOverflowGap = "gap CAUSE_OVERFLOW";
  static constexpr const char* kEnded = "ended";

  ListenCall(const Server& server, const std::vector<std::string>& channels,
             const StreamOptions& how = {});
  ~ListenCall();

  // The next event. A notification is "channel: payload".
  std::string Next();
  Ending Finish();  // waits for the server to end it
  void Cancel() { context_.TryCancel(); }

 private:
  grpc::ClientContext context_;
  std::unique_ptr<v1::DatabaseService::Stub> stub_;
  std::unique_ptr<grpc::ClientReader<v1::ListenResponse>> reader_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_LISTEN_CALL_H_
