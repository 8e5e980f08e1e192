// One gRPC call, on the completion queue. Messages cross as bytes, so that one that is malformed or
// too large gets a Failure rather than gRPC's bare status. gRPC is asked for a message only once
// its length is known and the memory budget has room for it.
#ifndef PGKEEL_SERVER_FRONT_GRPC_WIRE_H_
#define PGKEEL_SERVER_FRONT_GRPC_WIRE_H_

#include <grpcpp/server_context.h>
#include <grpcpp/support/async_stream.h>
#include <grpcpp/support/byte_buffer.h>

#include <atomic>
#include <cstddef>
#include <functional>
#include <list>
#include <memory>

#include "server/context/call.h"
#include "server/context/message_streams.h"
#include "server/front/grpc/callback_queue.h"
#include "server/front/grpc/grpc_access.h"
#include "server/front/grpc/sockets/caller_sockets.h"
#include "server/runtime/loop.h"
#include "server/runtime/memory_budget.h"

namespace pgkeel {

// As a MessageReader, it gives a unary call's request at once, after Receive. A stream's reader and
// writer need an attached call, and so the loop. The rest may also be used on the transport's
// thread.
class Wire final : public MessageReader,
                   public MessageWriter,
                   public std::enable_shared_from_this<Wire> {
 public:
  using Stream = grpc::ServerAsyncReaderWriter<grpc::ByteBuffer, grpc::ByteBuffer>;

  // What the calls of one port share. It outlives them.
  struct Port {
    Loop& loop;
    MemoryBudget& memory;
    CallbackQueue& callbacks;
    Duration patience;  // for a request to arrive, and for an answer to be read
    CallerSockets* sockets = nullptr;
    // These belong to the transport's thread.
    std::list<std::shared_ptr<Wire>> open;
    int reads_due = 0;  // of unary requests that have arrived whole
    TimePoint last_due;
    // This belongs to the loop. The first is being decoded.
    std::list<std::shared_ptr<Wire>> to_decode;
  };

  // And those of one method.
  struct Method {
    Port& port;
    const google::protobuf::Message* prototype;  // of its request, if that may be decoded aside
    std::size_t max_request_bytes;
    bool anonymous;  // it needs no credentials
    bool vital;      // as in Route
    bool client_streaming;
    bool server_streaming;
    std::atomic<std::size_t>& unanswered;
    std::function<void(grpc::ServerContext*, Stream*, void* tag)> request;
    std::function<void(const std::shared_ptr<Wire>&)> handle;
  };

  explicit Wire(const Method& method) : method_(method), port_(method.port) {}

  // Waits for one call of `method`. When it comes, another wire takes this one's place.
  static void Accept(const Method& method);
  // Takes an event from the completion queue. Once that is `stopped`, it only lets the wire go.
  static void Complete(void* tag, bool ok, bool stopped);
  // Gives up on a caller that has kept its request back, or left its answer unread, for too long.
  void CheckPatience(TimePoint now);

  TimePoint arrival() const { return arrival_; }
  std::optional<TimePoint> deadline() const { return deadline_; }
  std::string peer() const { return context_.peer(); }
  Credentials credentials() const { return CredentialsOf(context_); }
  std::string Header(std::string_view name) const;  // empty if absent

  // Lets the call's body in: until this, none of it is read. `then` runs on the transport's thread,
  // at once if the caller sends a stream, and otherwise when its request is there. If the call or
  // its request is refused, Take says why.
  using Receiver = std::function<void(const std::shared_ptr<Wire>&)>;
  // From here on, its memory counts as that of the `caller`.
  void Receive(Receiver then, const std::string& caller = "");
  // Until it is called again with null, `call` is woken by each event and told if the caller goes.
  void Attach(Call* call);
  // Exactly one of these ends the call. `response` is null for a stream.
  void Finish(const google::protobuf::Message* response);
  void Fail(const Failure& failure);
  void FailAsNotFound(const std::string& message);  // as grpc.health.v1 prescribes

  State Poll() override;
  // After Poll: whether the stream's next message is all here, although it may not yet be read.
  bool HasArrived() const;
  std::optional<Failure> Take(google::protobuf::Message& message) override;
  void SurviveRefusals(bool holds_state) override;
  bool CanReadOn() const override { return outlined_; }
  bool Ready() const override { return !writing_; }
  void Send(const google::protobuf::Message& message) override;
  void SendEncoded(std::string message) override;
  void CutOffAt(TimePoint time) override { cut_off_at_ = time; }
  Reservation TakeMemory() override { return std::move(request_memory_); }

 private:
  // One operation in gRPC's hands, which keeps the wire alive until it completes.
  struct Tag {
    void (Wire::*completed)(bool ok);
    std::shared_ptr<Wire> wire;
  };

  void* Arm(Tag& tag);
  void OnArrived(bool ok);
  std::optional<Failure> Admit(MemoryBudget& memory);
  void OnProgress();
  void ReadIfWanted();
  bool MakeRoomToPassOver(StreamMeter::Message message);
  void DeliverIfAlone();
  void Refuse(Failure failure);
  void Deliver(State state);
  bool IsBeingDecoded();
  static Task<> DecodeAside(Port& port);
  std::optional<Failure> Decode(grpc::ByteBuffer& bytes, google::protobuf::Message& message);
  void OnDone(bool ok);
  void OnRead(bool ok);
  void OnWritten(bool ok);
  void OnFinished(bool ok);
  void BeginFinish();
  grpc::ByteBuffer Serialize(const google::protobuf::Message& message);
  void CountEnding();
  void OnLoop(std::function<void()> change);
  void Wake();

  const Method& method_;
  Port& port_;
  grpc::ServerContext context_;
  Stream stream_{&context_};
  TimePoint arrival_;
  std::optional<TimePoint> deadline_;
  std::shared_ptr<StreamMeter> meter_;
  std::atomic<TimePoint> cut_off_at_ = kNever;
  Tag arrived_{&Wire::OnArrived};
  Tag done_{&Wire::OnDone};
  Tag read_{&Wire::OnRead};
  Tag written_{&Wire::OnWritten};
  Tag finished_{&Wire::OnFinished};

  // These belong to the transport's thread.
  std::list<std::shared_ptr<Wire>>::iterator place_;
  Reservation call_memory_{&port_.memory};
  Receiver receiver_;
  bool read_due_ = false;
  TimePoint end_awaited_until_ = kNever;  // set while a lone request waits for its stream's end
  int endings_ = 0;

  // Whoever turns `wanted_` off has these, until it delivers the message to whoever takes it.
  std::atomic<bool> wanted_ = false;
  grpc::ByteBuffer received_;
  bool compressed_ = false;
  Reservation incoming_memory_;
  std::optional<Failure> refusal_;
  bool read_although_refused_ = false;

  // A refused message of up to this length is read all the same, so that the stream can go on.
  std::atomic<std::size_t> max_passed_over_ = 0;

  // These belong to whoever answers the call.
  Reservation request_memory_;
  bool outlined_ = false;
  Reservation answer_memory_{&port_.memory};

  // These belong to the loop.
  Call* call_ = nullptr;
  bool caller_gone_ = false;
  bool asked_to_leave_ = false;
  bool decoding_ = false;  // on another thread, which has `received_` and `incoming_memory_`
  std::unique_ptr<google::protobuf::Message> decoded_;
  std::optional<Failure> decoding_failure_;
  bool reading_ = false;
  bool writing_ = false;
  State incoming_ = State::kWaiting;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_WIRE_H_
