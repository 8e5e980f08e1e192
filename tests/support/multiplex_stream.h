// Multiplex on the generated stubs.
#ifndef PGKEEL_TESTS_SUPPORT_MULTIPLEX_STREAM_H_
#define PGKEEL_TESTS_SUPPORT_MULTIPLEX_STREAM_H_

#include <grpcpp/client_context.h>

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <ostream>
#include <string>

#include "pgkeel/v1/database_service.grpc.pb.h"
#include "tests/support/multi_calls.h"
#include "tests/support/stream_options.h"

namespace pgkeel::test {

// What became of one call.
struct MultiplexedAnswer {
  bool ok() const { return message.has_query() || message.has_batch(); }
  const v1::Result& result() const { return message.query().result(); }
  // A query's first cell, or its tag if it has none; otherwise the whole answer.
  std::string Text() const;

  v1::MultiplexAnswer message;
  v1::Failure failure;  // the answer's, or else the status's
  bool ended = false;   // the stream ended instead of answering
};

std::ostream& operator<<(std::ostream& stream, const MultiplexedAnswer& answer);

void AddCall(v1::MultiplexRequest& message, std::uint64_t id, const v1::QueryRequest& request);
void AddCall(v1::MultiplexRequest& message, std::uint64_t id, const v1::BatchRequest& request);

// One thread may send while another reads. Destruction cancels it.
class MultiplexStream {
 public:
  explicit MultiplexStream(const Server& server, const StreamOptions& how = {});
  ~MultiplexStream() { Cancel(); }

  // Each is false if the stream has ended.
  bool Send(const v1::MultiplexRequest& message) { return stream_->Write(message); }
  bool SendCancel(std::uint64_t id);
  void SendNoMore() { stream_->WritesDone(); }

  // Sends a call in a message of its own, and returns its id. These count up from a million.
  template <typename AnyRequest>
  std::uint64_t Start(const AnyRequest& request) {
    v1::MultiplexRequest message;
    AddCall(message, ++last_id_, request);
    Send(message);
    return last_id_;
  }
  // Keeps the other answers that come meanwhile. Throws if two of them have one id.
  MultiplexedAnswer Await(std::uint64_t id);
  template <typename AnyRequest>
  MultiplexedAnswer Run(const AnyRequest& request) {
    return Await(Start(request));
  }

  // False if the stream ended without saying so.
  [[nodiscard]] bool AwaitClosing();
  bool closing() const { return closing_; }
  std::size_t unclaimed() const { return answers_.size(); }  // read, but not yet awaited
  int messages() const { return messages_; }

  Ending Close();   // half-closes the stream
  Ending Finish();  // waits for the server to end it
  void Cancel() { context_.TryCancel(); }

 private:
  bool Read();

  grpc::ClientContext context_;
  std::unique_ptr<v1::DatabaseService::Stub> stub_;
  std::unique_ptr<grpc::ClientReaderWriter<v1::MultiplexRequest, v1::MultiplexResponse>> stream_;
  std::uint64_t last_id_ = 1'000'000;
  std::map<std::uint64_t, v1::MultiplexAnswer> answers_;
  int messages_ = 0;
  bool closing_ = false;
  std::optional<Ending> ending_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_MULTIPLEX_STREAM_H_
