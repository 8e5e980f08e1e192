// A Wire on gRPC's completion queue. Messages cross as bytes, so that one that is malformed or
// too large gets a Failure rather than gRPC's bare status.
#ifndef PGKEEL_SERVER_RPC_GRPC_WIRE_H_
#define PGKEEL_SERVER_RPC_GRPC_WIRE_H_

#include <grpcpp/server_context.h>
#include <grpcpp/support/async_stream.h>
#include <grpcpp/support/byte_buffer.h>

#include <atomic>
#include <cstddef>
#include <functional>
#include <memory>

#include "server/rpc/grpc_access.h"
#include "server/rpc/wire.h"
#include "server/runtime/loop.h"

namespace pgkeel {

class GrpcWire final : public Wire, public std::enable_shared_from_this<GrpcWire> {
 public:
  using Stream = grpc::ServerAsyncReaderWriter<grpc::ByteBuffer, grpc::ByteBuffer>;

  // What the calls of one method share. It outlives them.
  struct Method {
    Loop& loop;
    std::size_t max_request_bytes;
    bool client_streaming;
    std::atomic<std::size_t>& unanswered;
    std::function<void(grpc::ServerContext*, grpc::ByteBuffer*, Stream*, void* tag)> request;
    std::function<void(const std::shared_ptr<Wire>&)> handle;
  };

  explicit GrpcWire(const Method& method) : method_(method) {}

  // Waits for one call of `method`. When it comes, another wire takes this one's place.
  static void Accept(const Method& method);
  // Takes an event from the completion queue. Once that is `stopped`, it only lets the wire go.
  static void Complete(void* tag, bool ok, bool stopped);

  TimePoint arrival() const override { return arrival_; }
  std::optional<TimePoint> deadline() const override { return deadline_; }
  std::string peer() const override { return context_.peer(); }
  Credentials credentials() const override { return CredentialsOf(context_); }
  std::string Header(std::string_view name) const override;
  void Attach(Call* call) override;
  void Finish(const google::protobuf::Message* response) override;
  void Fail(const Failure& failure) override;
  void FailAsNotFound(const std::string& message) override;
  State Poll() override;
  std::optional<Failure> Take(google::protobuf::Message& message) override;
  bool Ready() const override { return !writing_; }
  void Send(const google::protobuf::Message& message) override;

 private:
  // One operation in gRPC's hands, which keeps the wire alive until it completes.
  struct Tag {
    void (GrpcWire::*completed)(bool ok);
    std::shared_ptr<GrpcWire> wire;
  };

  void* Arm(Tag& tag);
  void OnArrived(bool ok);
  void OnDone(bool ok);
  void OnRead(bool ok);
  void OnWritten(bool ok);
  void OnFinished(bool ok);
  void CountEnding();
  void OnLoop(std::function<void()> change);
  void Wake();

  const Method& method_;
  grpc::ServerContext context_;
  Stream stream_{&context_};
  grpc::ByteBuffer received_;
  TimePoint arrival_;
  std::optional<TimePoint> deadline_;
  int endings_ = 0;
  Tag arrived_{&GrpcWire::OnArrived};
  Tag done_{&GrpcWire::OnDone};
  Tag read_{&GrpcWire::OnRead};
  Tag written_{&GrpcWire::OnWritten};
  Tag finished_{&GrpcWire::OnFinished};

  // These belong to the loop.
  Call* call_ = nullptr;
  bool caller_gone_ = false;
  bool reading_ = false;
  bool writing_ = false;
  State inlet_ = State::kWaiting;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RPC_GRPC_WIRE_H_
