#include "server/rpc/grpc_wire.h"

#include <fmt/core.h>
#include <grpcpp/support/proto_buffer_reader.h>

#include <algorithm>
#include <utility>

#include "server/rpc/status.h"

namespace pgkeel {
namespace {

grpc::ByteBuffer Serialize(const google::protobuf::Message& message) {
  const grpc::Slice slice(message.ByteSizeLong());
  // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): the slice is new, and not yet shared
  message.SerializeWithCachedSizesToArray(const_cast<std::uint8_t*>(slice.begin()));
  return {&slice, 1};
}

}  // namespace

void GrpcWire::Accept(const Method& method) {
  const auto wire = std::make_shared<GrpcWire>(method);
  wire->context_.AsyncNotifyWhenDone(wire->Arm(wire->done_));
  method.request(&wire->context_, &wire->received_, &wire->stream_, wire->Arm(wire->arrived_));
}

void GrpcWire::Complete(void* tag, bool ok, bool stopped) {
  Tag& operation = *static_cast<Tag*>(tag);
  const std::shared_ptr<GrpcWire> wire = std::move(operation.wire);
  // A call that never began is never done.
  if (&operation == &wire->arrived_ && !ok) {
    wire->done_.wire.reset();
  } else if (!stopped) {
    (wire.get()->*operation.completed)(ok);
  }
}

void* GrpcWire::Arm(Tag& tag) {
  tag.wire = shared_from_this();
  return &tag;
}

void GrpcWire::OnArrived(bool /*ok*/) {
  arrival_ = Clock::now();
  const gpr_timespec deadline = context_.raw_deadline();
  if (gpr_time_cmp(deadline, gpr_inf_future(deadline.clock_type)) != 0) {
    const gpr_timespec left = gpr_time_sub(deadline, gpr_now(deadline.clock_type));
    constexpr std::int64_t kLongerThanAnyLimit = 1'000'000'000;
    deadline_ =
        arrival_ + Duration(left.tv_nsec) +
        std::chrono::seconds(std::clamp(left.tv_sec, -kLongerThanAnyLimit, kLongerThanAnyLimit));
  }
  ++method_.unanswered;
  method_.handle(shared_from_this());
  Accept(method_);
}

void GrpcWire::OnDone(bool /*ok*/) {
  if (context_.IsCancelled()) OnLoop([this] { caller_gone_ = true; });
  CountEnding();
}

void GrpcWire::OnRead(bool ok) {
  OnLoop([this, ok] {
    reading_ = false;
    inlet_ = ok ? State::kMessage : State::kClosed;
  });
}

void GrpcWire::OnWritten(bool ok) {
  OnLoop([this, ok] {
    writing_ = !ok;  // after a failed write there must be no other
    caller_gone_ |= !ok;
  });
}

void GrpcWire::OnFinished(bool /*ok*/) { CountEnding(); }

// Done and finished come in either order, and the listener must keep looking until it has both.
void GrpcWire::CountEnding() {
  if (++endings_ == 2) --method_.unanswered;
}

void GrpcWire::OnLoop(std::function<void()> change) {
  method_.loop.Post([self = shared_from_this(), change = std::move(change)] {
    change();
    self->Wake();
  });
}

void GrpcWire::Wake() {
  if (call_ == nullptr) return;
  if (caller_gone_) call_->Interrupt(Call::Interruption::kCallerGone, kLongAgo);
  call_->wakeup().Notify();
}

void GrpcWire::Attach(Call* call) {
  call_ = call;
  if (caller_gone_) Wake();
}

std::string GrpcWire::Header(std::string_view name) const {
  const auto& headers = context_.client_metadata();
  const auto found = headers.find({name.data(), name.size()});
  return found == headers.end() ? "" : std::string(found->second.data(), found->second.size());
}

Inlet::State GrpcWire::Poll() {
  if (!method_.client_streaming) return State::kMessage;
  if (inlet_ == State::kWaiting && !std::exchange(reading_, true)) {
    stream_.Read(&received_, Arm(read_));
  }
  return inlet_;
}

std::optional<Failure> GrpcWire::Take(google::protobuf::Message& message) {
  if (method_.client_streaming) inlet_ = State::kWaiting;
  grpc::ByteBuffer bytes;
  bytes.Swap(&received_);
  if (!bytes.Valid()) return InvalidRequest("The call has no request message.", "Send one.");
  if (bytes.Length() > method_.max_request_bytes) {
    return InvalidRequest(fmt::format("The request is {} bytes; the limit is {}.", bytes.Length(),
                                      method_.max_request_bytes),
                          "Send less at a time, or raise PGKEEL_MAX_REQUEST_BYTES.");
  }
  grpc::ProtoBufferReader reader(&bytes);
  if (message.ParseFromZeroCopyStream(&reader)) return std::nullopt;
  return InvalidRequest(fmt::format("The request is not a valid {}.", message.GetTypeName()),
                        "Check that all text is UTF-8, and that arrays are not nested too deeply.");
}

void GrpcWire::Send(const google::protobuf::Message& message) {
  writing_ = true;
  stream_.Write(Serialize(message), Arm(written_));
}

void GrpcWire::Finish(const google::protobuf::Message* response) {
  if (response == nullptr) {
    stream_.Finish(grpc::Status::OK, Arm(finished_));
  } else {
    stream_.WriteAndFinish(Serialize(*response), {}, grpc::Status::OK, Arm(finished_));
  }
}

void GrpcWire::Fail(const Failure& failure) {
  context_.AddTrailingMetadata(kFailureCodeTrailer, Name(failure.code()));
  stream_.Finish(ToStatus(failure), Arm(finished_));
}

void GrpcWire::FailAsNotFound(const std::string& message) {
  stream_.Finish({grpc::StatusCode::NOT_FOUND, message}, Arm(finished_));
}

}  // namespace pgkeel
