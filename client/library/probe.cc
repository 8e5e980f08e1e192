#include "client/library/probe.h"

#include <grpcpp/channel.h>

#include "client/library/call.h"
#include "client/library/grpc_parts.h"

namespace pgkeel::inline client_library {

Probe::Probe(const Link& link, const Credentials& credentials, std::chrono::nanoseconds limit,
             grpc::CompletionQueue& queue, void* tag)
    : connection_(link.connection) {
  context_.set_deadline(After(limit));
  Authorize(credentials, context_);
  const grpc::Slice empty;
  reader_ =
      grpc::GenericStub(connection_)
          .PrepareUnaryCall(&context_, Path(Method::kHealth), grpc::ByteBuffer(&empty, 1), &queue);
  no_peer_ = context_.peer();
  reader_->StartCall();
  reader_->Finish(&response_, &status_, tag);
}

bool Probe::WentElsewhere(const grpc::ClientContext& call) const {
  // With no connection ready, no replica answers. Nor is peer() safe then: in gRPC 1.51, a call
  // that waits to be sent again still points into the connection that refused it.
  if (connection_->GetState(false) != GRPC_CHANNEL_READY) return false;
  const std::string probed = context_.peer();
  const std::string called = call.peer();
  return probed != called && probed != no_peer_ && called != no_peer_;
}

}  // namespace pgkeel::inline client_library
