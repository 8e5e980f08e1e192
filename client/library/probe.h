// Asks whether a silent service is alive.
#ifndef PGKEEL_CLIENT_LIBRARY_PROBE_H_
#define PGKEEL_CLIENT_LIBRARY_PROBE_H_

#include <grpcpp/generic/generic_stub.h>

#include <chrono>
#include <memory>
#include <string>

#include "client/library/channel.h"

namespace pgkeel::inline client_library {

// A Health call on a link. HTTP/2 pings would do, but servers and proxies close connections that
// send them often. It must live until `queue` has given `tag` back.
class Probe {
 public:
  Probe(const Link& link, const Credentials& credentials, std::chrono::nanoseconds limit,
        grpc::CompletionQueue& queue, void* tag);

  // gRPC spreads a link's calls over all that its name resolves to, and a probe cannot be aimed.
  // The probe must be pending: gRPC forgets the peer of a call that has run out of time.
  bool WentElsewhere(const grpc::ClientContext& call) const;

  void Cancel() { context_.TryCancel(); }
  const grpc::Status& status() const { return status_; }

 private:
  std::shared_ptr<grpc::Channel> connection_;
  grpc::ClientContext context_;
  std::unique_ptr<grpc::GenericClientAsyncResponseReader> reader_;
  grpc::ByteBuffer response_;
  grpc::Status status_;
  std::string no_peer_;  // what peer() says of a call that has no connection yet
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_PROBE_H_
