#include "server/front/grpc/wire.h"

#include <fmt/core.h>

#include <algorithm>
#include <iterator>
#include <span>
#include <utility>

#include "server/front/grpc/request_decoder.h"
#include "server/front/grpc/status.h"
#include "server/runtime/aside.h"
#include "text/duration.h"

namespace pgkeel {
namespace {

// gRPC's state for a call, its headers, and the coroutines that serve it.
constexpr std::size_t kCallBytes = std::size_t{16} << 10;
// HTTP/2 lets a caller send this much on a stream that nobody reads.
constexpr std::size_t kWindowBytes = std::size_t{64} << 10;
// Calls that need no credentials may number one for each so many bytes of the budget.
constexpr std::size_t kBudgetPerAnonymousCall = std::size_t{128} << 10;
constexpr std::size_t kMaxVitalRequestBytes = 256;
// Decoding more than this could hold the loop for tens of milliseconds.
constexpr std::size_t kLargeRequestBytes = std::size_t{512} << 10;
constexpr std::size_t kLargeCompressedBytes = std::size_t{16} << 10;
// A client that sends its one request and never says that it is the last is served after this.
constexpr Duration kEndOfRequestWait = 1s;

Failure NotOneRequest() {
  return InvalidRequest("The call has no request message, or more than one.", "Send exactly one.");
}

// For breaches of its protocol, gRPC prescribes other statuses than invalid_request's.
grpc::StatusCode StatusCodeOnTheWire(const Failure& failure) {
  if (failure.code() != v1::FAILURE_CODE_INVALID_REQUEST) return StatusCodeOf(failure);
  const auto is = [&](const Failure& breach) {
    return failure.message().starts_with(breach.message());
  };
  if (is(NotOneRequest()) || is(UnsupportedCompression())) return grpc::UNIMPLEMENTED;
  return is(DamagedCompression()) ? grpc::INTERNAL : StatusCodeOf(failure);
}

Failure CallerGone() {
  return Permanent(v1::FAILURE_CODE_CANCELLED, "The call ended before its request was read.",
                   "Send it again if it is still wanted.");
}

}  // namespace

void Wire::Accept(const Method& method) {
  const auto wire = std::make_shared<Wire>(method);
  wire->context_.AsyncNotifyWhenDone(wire->Arm(wire->done_));
  method.request(&wire->context_, &wire->stream_, wire->Arm(wire->arrived_));
}

void Wire::Complete(void* tag, bool ok, bool stopped) {
  Tag& operation = *static_cast<Tag*>(tag);
  const std::shared_ptr<Wire> wire = std::move(operation.wire);
  // A call that never began is never done.
  if (&operation == &wire->arrived_ && !ok) {
    wire->done_.wire.reset();
  } else if (!stopped) {
    (wire.get()->*operation.completed)(ok);
  }
}

void* Wire::Arm(Tag& tag) {
  tag.wire = shared_from_this();
  return &tag;
}

void Wire::OnArrived(bool /*ok*/) {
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
  place_ = port_.open.insert(port_.open.end(), shared_from_this());
  call_memory_.Force(kCallBytes);
  // Even a refusal is held until the caller takes it. A reset is not.
  if (port_.memory.used() > port_.memory.limit() + port_.memory.limit() / 8) context_.TryCancel();
  method_.handle(shared_from_this());
  Accept(method_);
}

void Wire::Receive(Receiver then, const std::string& caller) {
  using enum MemoryBudget::Term;
  MemoryBudget& brief = port_.memory.For(caller, kBrief);
  const bool is_stream = method_.client_streaming || method_.server_streaming;
  incoming_memory_ =
      Reservation(method_.client_streaming ? &port_.memory.For(caller, kLasting) : &brief);
  answer_memory_ = Reservation(&brief);
  refusal_ = Admit(is_stream ? port_.memory.For(caller, kStream) : brief);
  if (method_.client_streaming) {
    if (refusal_) {
      incoming_ = State::kMessage;
    } else {
      OnProgress();
    }
    then(shared_from_this());
  } else if (refusal_) {
    then(shared_from_this());
  } else {
    receiver_ = std::move(then);
    wanted_ = true;
    OnProgress();
  }
}

std::optional<Failure> Wire::Admit(MemoryBudget& memory) {
  const auto [first, end] =
      context_.client_metadata().equal_range({kStreamHeader.data(), kStreamHeader.size()});
  if (first == end) {
    return Permanent(v1::FAILURE_CODE_INTERNAL, "The service cannot measure this call's request.",
                     "Run pgkeel-server with gRPC and OpenSSL as shared libraries.");
  }
  const grpc::string_ref label = std::prev(end)->second;  // ours follows any of the caller's
  std::function<std::string()> trusted_peer;
  if (!method_.anonymous) trusted_peer = [this] { return peer(); };
  meter_ = port_.sockets->Claim({label.data(), label.size()}, trusted_peer);
  if (meter_ == nullptr) return CallerGone();

  const StreamMeter::Progress progress = meter_->Peek();
  const bool complete = progress.whole && progress.last;
  if (!complete) {
    meter_->OnChange([&callbacks = port_.callbacks, weak = weak_from_this()] {
      callbacks.Post([weak] {
        if (const auto wire = weak.lock()) wire->OnProgress();
      });
    });
  }
  if (method_.vital && complete && progress.next &&
      progress.next->length <= kMaxVitalRequestBytes) {
    incoming_memory_ = Reservation();
    return std::nullopt;
  }
  if (method_.anonymous && method_.unanswered > port_.memory.limit() / kBudgetPerAnonymousCall) {
    return Transient(v1::FAILURE_CODE_POOL_EXHAUSTED, "Too many health calls are open.",
                     "Try again shortly. If it persists, raise PGKEEL_MEMORY_BUDGET.", 1s);
  }
  const bool is_stream = method_.client_streaming || method_.server_streaming;
  Reservation admitted(&memory);
  const std::size_t kept = kCallBytes + (complete ? 0 : kWindowBytes);
  // The budget refuses what is larger first, so a call whose request is only a moment behind its
  // headers asks for less than it keeps.
  const std::size_t asked = is_stream ? kept : std::min(kept, 2 * kCallBytes);
  if (auto failure = Reserve(admitted, asked, v1::FAILURE_CODE_POOL_EXHAUSTED)) return failure;
  admitted.Force(kept);
  call_memory_ = std::move(admitted);
  return std::nullopt;
}

void Wire::OnProgress() {
  ReadIfWanted();
  const StreamMeter::Progress progress = meter_->Peek();
  if (method_.client_streaming) {
    if (progress.going_away) OnLoop([this] { asked_to_leave_ = true; });
    return;
  }
  if (progress.last) call_memory_.Force(kCallBytes);
  if (end_awaited_until_ != kNever) {
    DeliverIfAlone();
    return;
  }
  if (receiver_ && (progress.whole || progress.ended) && !std::exchange(read_due_, true)) {
    ++port_.reads_due;
    port_.last_due = Clock::now();
  }
}

void Wire::ReadIfWanted() {
  if (!wanted_) return;
  const StreamMeter::Progress progress = meter_->Peek();
  if ((!progress.next && !progress.ended) || !wanted_.exchange(false)) return;
  if (progress.next) {
    compressed_ = progress.next->compressed;
    if (auto failure =
            ReserveForRequest(progress.next->length, method_.max_request_bytes, incoming_memory_)) {
      if (!MakeRoomToPassOver(*progress.next)) {
        Refuse(*std::move(failure));
        return;
      }
      refusal_ = std::move(failure);
      read_although_refused_ = true;
    }
  }
  stream_.Read(&received_, Arm(read_));
}

// A message that is only read, and not parsed or sent on, takes no more than its length.
bool Wire::MakeRoomToPassOver(StreamMeter::Message message) {
  if (message.compressed || message.length > max_passed_over_) return false;
  return message.length <= kWindowBytes || incoming_memory_.ResizeUrgently(message.length);
}

void Wire::SurviveRefusals(bool holds_state) {
  max_passed_over_ =
      holds_state ? method_.max_request_bytes : std::min(kWindowBytes, method_.max_request_bytes);
}

// A method that takes one request runs only once it is known that no second follows.
void Wire::DeliverIfAlone() {
  const StreamMeter::Progress progress = meter_->Peek();
  if (progress.more) {
    Refuse(NotOneRequest());
  } else if (progress.ended) {
    Deliver(State::kMessage);
  } else if (end_awaited_until_ == kNever) {
    end_awaited_until_ = Clock::now() + kEndOfRequestWait;
    if (std::exchange(read_due_, false)) --port_.reads_due;
  }
}

void Wire::Refuse(Failure failure) {
  refusal_ = std::move(failure);
  Deliver(State::kMessage);
}

void Wire::Deliver(State state) {
  if (method_.client_streaming) {
    OnLoop([this, state] {
      reading_ = false;
      incoming_ = state;
    });
    return;
  }
  end_awaited_until_ = kNever;
  if (std::exchange(read_due_, false)) --port_.reads_due;
  if (receiver_) std::exchange(receiver_, nullptr)(shared_from_this());
}

void Wire::CheckPatience(TimePoint now) {
  if (cut_off_at_.load() < now) {
    cut_off_at_ = kNever;
    context_.TryCancel();
  } else if (end_awaited_until_ < now) {
    Deliver(State::kMessage);
  } else if (receiver_ && arrival_ < now - port_.patience) {
    wanted_ = false;
    Refuse(Transient(
        v1::FAILURE_CODE_TIMEOUT,
        fmt::format("The request did not arrive within {}.", FormatDuration(port_.patience)),
        "Send it faster, or raise PGKEEL_STREAM_IDLE_TIMEOUT."));
  }
}

void Wire::OnDone(bool /*ok*/) {
  if (context_.IsCancelled()) OnLoop([this] { caller_gone_ = true; });
  if (receiver_ && (wanted_.exchange(false) || end_awaited_until_ != kNever)) Refuse(CallerGone());
  CountEnding();
}

void Wire::OnRead(bool ok) {
  if (method_.client_streaming) {
    meter_->Pop();
  } else if (ok && receiver_) {
    DeliverIfAlone();
    return;
  } else if (receiver_ && meter_->Peek().next) {
    refusal_ = CallerGone();
  }
  Deliver(ok ? State::kMessage : State::kClosed);
}

void Wire::OnWritten(bool ok) {
  OnLoop([this, ok] {
    answer_memory_.Force(0);
    writing_ = !ok;  // after a failed write there must be no other
    caller_gone_ |= !ok;
  });
}

void Wire::OnFinished(bool /*ok*/) { CountEnding(); }

// Done and finished come in either order, and the listener must keep looking until it has both.
void Wire::CountEnding() {
  if (++endings_ < 2) return;
  --method_.unanswered;
  port_.open.erase(place_);
}

void Wire::OnLoop(std::function<void()> change) {
  port_.loop.Post([self = shared_from_this(), change = std::move(change)] {
    change();
    self->Wake();
  });
}

void Wire::Wake() {
  if (call_ == nullptr) return;
  if (caller_gone_) call_->Interrupt(Call::Interruption::kCallerGone, kLongAgo);
  if (asked_to_leave_) call_->AskToLeave();
  call_->wakeup().Notify();
}

void Wire::Attach(Call* call) {
  call_ = call;
  if (caller_gone_ || asked_to_leave_) Wake();
}

std::string Wire::Header(std::string_view name) const {
  const auto& headers = context_.client_metadata();
  const auto found = headers.find({name.data(), name.size()});
  return found == headers.end() ? "" : std::string(found->second.data(), found->second.size());
}

MessageReader::State Wire::Poll() {
  if (!method_.client_streaming || incoming_ == State::kMessage)
    return IsBeingDecoded() ? State::kWaiting : State::kMessage;
  if (incoming_ == State::kWaiting && !std::exchange(reading_, true)) {
    wanted_ = true;
    ReadIfWanted();
  }
  return incoming_;
}

bool Wire::HasArrived() const {
  return incoming_ == State::kMessage || (reading_ && meter_->Peek().whole);
}

bool Wire::IsBeingDecoded() {
  if (decoding_ || decoded_ != nullptr || refusal_ || method_.prototype == nullptr)
    return decoding_;
  decoding_ = received_.Length() > (compressed_ ? kLargeCompressedBytes : kLargeRequestBytes);
  if (!decoding_) return false;
  if (port_.to_decode.empty()) port_.loop.Spawn(DecodeAside(port_));
  port_.to_decode.push_back(shared_from_this());
  return true;
}

// One at a time: several that grew together could use up the memory budget, and all be refused.
Task<> Wire::DecodeAside(Port& port) {
  for (; !port.to_decode.empty(); port.to_decode.pop_front()) {
    Wire& wire = *port.to_decode.front();
    wire.decoded_.reset(wire.method_.prototype->New());
    const std::function<void()> decode = [&wire] {
      wire.decoding_failure_ =
          DecodeRequest(wire.received_, wire.compressed_, wire.method_.max_request_bytes,
                        wire.incoming_memory_, *wire.decoded_);
    };
    co_await RunAside(port.loop, decode);
    if (wire.decoding_failure_) wire.incoming_memory_.Force(0);
    wire.decoding_ = false;
    wire.Wake();
  }
}

std::optional<Failure> Wire::Decode(grpc::ByteBuffer& bytes, google::protobuf::Message& message) {
  if (decoded_ == nullptr)
    return DecodeRequest(bytes, compressed_, method_.max_request_bytes, request_memory_, message);
  message.GetReflection()->Swap(&message, std::exchange(decoded_, nullptr).get());
  return std::exchange(decoding_failure_, std::nullopt);
}

std::optional<Failure> Wire::Take(google::protobuf::Message& message) {
  outlined_ = false;
  // A refused message that stays unread keeps any other from following it.
  if (refusal_ && !std::exchange(read_although_refused_, false)) return refusal_;
  if (method_.client_streaming) incoming_ = State::kWaiting;
  grpc::ByteBuffer bytes;
  bytes.Swap(&received_);
  if (!bytes.Valid()) return NotOneRequest();
  message.Clear();
  request_memory_ = std::move(incoming_memory_);
  std::optional<Failure> failure = std::exchange(refusal_, std::nullopt);
  if (!failure) failure = Decode(bytes, message);
  if (failure && max_passed_over_ > 0 && !compressed_) {
    outlined_ = OutlineRequest(bytes, message);
    request_memory_.Force(0);
  }
  return failure;
}

// The answer exists already, and what it was made from is about to be given back.
grpc::ByteBuffer Wire::Serialize(const google::protobuf::Message& message) {
  const grpc::Slice slice(message.ByteSizeLong());
  answer_memory_.Force(answer_memory_.bytes() + slice.size());
  // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): the slice is new, and not yet shared
  message.SerializeWithCachedSizesToArray(const_cast<std::uint8_t*>(slice.begin()));
  return {&slice, 1};
}

void Wire::BeginFinish() {
  request_memory_.Force(0);
  cut_off_at_ = std::min(cut_off_at_.load(), Clock::now() + port_.patience);
}

void Wire::Send(const google::protobuf::Message& message) {
  writing_ = true;
  stream_.Write(Serialize(message), Arm(written_));
}

void Wire::SendEncoded(std::string message) {
  writing_ = true;
  answer_memory_.Force(answer_memory_.bytes() + message.capacity());
  auto owned = std::make_unique<std::string>(std::move(message));
  const std::span bytes(*owned);
  const grpc::Slice slice(
      bytes.data(), bytes.size(),
      [](void* text) { std::default_delete<std::string>()(static_cast<std::string*>(text)); },
      owned.release());
  stream_.Write(grpc::ByteBuffer(&slice, 1), Arm(written_));
}

void Wire::Finish(const google::protobuf::Message* response) {
  BeginFinish();
  if (response == nullptr) {
    stream_.Finish(grpc::Status::OK, Arm(finished_));
  } else {
    stream_.WriteAndFinish(Serialize(*response), {}, grpc::Status::OK, Arm(finished_));
  }
}

void Wire::Fail(const Failure& failure) {
  BeginFinish();
  context_.AddTrailingMetadata(kFailureCodeTrailer, Name(failure.code()));
  if (const std::optional<std::int64_t> pushback = RetryPushbackMs(failure))
    context_.AddTrailingMetadata(kRetryPushbackTrailer, std::to_string(*pushback));
  const grpc::StatusCode code = StatusCodeOnTheWire(failure);
  if (code == grpc::UNIMPLEMENTED)
    context_.AddTrailingMetadata("grpc-accept-encoding", kAcceptedEncodings);
  stream_.Finish(ToStatus(failure, code), Arm(finished_));
}

void Wire::FailAsNotFound(const std::string& message) {
  BeginFinish();
  context_.AddTrailingMetadata(kRetryPushbackTrailer, std::to_string(kDoNotRetry));
  stream_.Finish({grpc::StatusCode::NOT_FOUND, message}, Arm(finished_));
}

}  // namespace pgkeel
