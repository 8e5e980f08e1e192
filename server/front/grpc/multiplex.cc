// Multiplex: runs the calls of one stream side by side, as the unary RPCs would.
#include <fmt/core.h>

#include <algorithm>
#include <memory>
#include <unordered_map>
#include <utility>

#include "multiplex_envelope.pb.h"
#include "pgkeel/v1/multiplex.pb.h"
#include "server/context/outbox.h"
#include "server/front/grpc/request_decoder.h"
#include "server/front/grpc/route_bodies.h"

namespace pgkeel {
namespace {

// Twice the default queue, so that a caller normally hears from that first.
constexpr std::size_t kMaxCallsInFlight = 2000;
// While the caller has this much to read, no call of its is started.
constexpr std::size_t kMaxUnreadBytes = std::size_t{1} << 20;
// Then the loop serves others first.
constexpr int kCallsPerTurn = 256;
constexpr int kMaxGatheringTurns = 16;
constexpr Duration kLongestKept = 1ms;
// The call, and the coroutines that serve it.
constexpr std::size_t kBytesPerInnerCall = std::size_t{6} << 10;

struct InnerCall {
  InnerCall(Dispatcher& dispatcher, Origin origin, TimePoint arrival, const Call& outer,
            v1::MultiplexCall parsed, Reservation reserved, MemoryBudget& budget)
      : request(std::move(parsed)),
        memory(std::move(reserved)),
        call(dispatcher.loop(), std::move(origin), arrival, outer.deadline(), &budget) {}

  v1::MultiplexCall request;
  Reservation memory;
  Call call;
};

Failure AskForAnotherStream() {
  Failure failure = Transient(v1::FAILURE_CODE_SHUTTING_DOWN,
                              "The stream's server or its gRPC connection is going away.",
                              "Send the calls that have not run on another stream.");
  failure.set_reopen_session(true);
  return failure;
}

class Multiplexer {
 public:
  Multiplexer(Dispatcher& dispatcher, RouteParts parts, Call& call, Wire& wire)
      : dispatcher_(dispatcher),
        config_(parts.engine.config()),
        parts_(parts),
        call_(call),
        wire_(wire),
        lifetime_(Budget::Unlimited(config_.time, call.arrival(), call.deadline())),
        outbox_(config_.time, wire, Outbox::Requests::kMany),
        unread_(call.memory()) {}

  Task<std::optional<Failure>> Run();

 private:
  Task<> GatherReadyAnswers();
  bool KeepsAnswersBack(TimePoint now);
  void WatchForEnd(TimePoint now);
  void Close(Failure why);
  // True if there is more to do at once.
  bool Receive();
  void Start(const std::string& encoded);
  std::optional<Failure> Admit(InnerCall& inner) const;
  Task<> Serve(std::unique_ptr<InnerCall> inner);
  void Answer(InnerCall& inner, v1::MultiplexAnswer& answer);
  TimePoint Send(TimePoint now);

  Dispatcher& dispatcher_;
  const Config& config_;
  RouteParts parts_;
  Call& call_;
  Wire& wire_;
  Budget lifetime_;

  envelope::Request received_;
  TimePoint received_at_;
  int started_ = 0;  // of its calls
  bool input_ended_ = false;
  std::unordered_map<std::uint64_t, Call*> in_flight_;
  std::optional<Failure> closing_;        // what new calls are told, and how the stream will end
  std::optional<TimePoint> stopping_by_;  // the calls in flight have been interrupted

  std::string answers_;  // encoded MultiplexResponses, which merge when they are joined
  TimePoint kept_until_ = kNever;
  Outbox outbox_;
  Reservation unread_;
  MemoryBudget& brief_memory_ =
      call_.memory()->For(call_.origin().caller, MemoryBudget::Term::kBrief);
};

Task<std::optional<Failure>> Multiplexer::Run() {
  call_.MarkCounted();
  while (true) {
    const TimePoint now = Clock::now();
    WatchForEnd(now);
    const bool more = Receive();
    co_await GatherReadyAnswers();
    TimePoint wake = KeepsAnswersBack(now) ? kept_until_ : Send(now);
    if (in_flight_.empty() && (closing_ || input_ended_) && !more) break;
    if (outbox_.stall()) wake = stopping_by_ ? kNever : now;
    if (!closing_) wake = std::min(wake, lifetime_.stop());
    co_await call_.wakeup().WaitUntil(more ? now : wake);
  }
  if (!answers_.empty()) outbox_.Add(std::exchange(answers_, {}));
  // Its answers are not followed one by one.
  outbox_.NoteAnswer(v1::OUTCOME_UNKNOWN, /*repeatable=*/false);
  co_return co_await outbox_.End(call_, lifetime_, closing_);
}

// Calls whose replies have already reached their sockets get into the same message. Nothing is
// waited for: this ends with the first turn of the loop that brings no answer.
Task<> Multiplexer::GatherReadyAnswers() {
  std::size_t seen = 0;
  for (int turn = 0; turn < kMaxGatheringTurns; ++turn) {
    if (answers_.size() <= seen || in_flight_.empty() || !wire_.Ready()) break;
    seen = answers_.size();
    co_await dispatcher_.loop().Yield();
  }
}

// A caller sends as many calls at once as it has had answers, and each message takes a while to
// read. Unless the answers to messages that have queued up are joined, they stay small and queued.
bool Multiplexer::KeepsAnswersBack(TimePoint now) {
  if (!answers_.empty() && !closing_ && outbox_.empty() && wire_.HasArrived()) {
    kept_until_ = std::min(kept_until_, now + kLongestKept);
    if (now < kept_until_) return true;
  }
  kept_until_ = kNever;
  return false;
}

void Multiplexer::WatchForEnd(TimePoint now) {
  const std::optional<Call::Interruption> interruption = call_.interruption();
  if (call_.asked_to_leave()) Close(AskForAnotherStream());
  if (interruption) Close(call_.InterruptionFailure());
  if (const std::optional<Failure>& stall = outbox_.stall()) Close(*stall);
  if (now >= lifetime_.stop()) Close(RanPast(lifetime_));
  // Calls that were let in finish although their token is withdrawn, as unary ones do.
  const bool stops = outbox_.stall() || (interruption && call_.answer_by() != kNever);
  if (!stops || stopping_by_ == call_.answer_by()) return;
  stopping_by_ = call_.answer_by();
  const auto why = interruption == Call::Interruption::kShutdown ? Call::Interruption::kShutdown
                                                                 : Call::Interruption::kCallerGone;
  for (const auto& [id, inner] : in_flight_) inner->Interrupt(why, call_.answer_by());
}

void Multiplexer::Close(Failure why) {
  if (closing_) return;
  closing_ = std::move(why);
  v1::MultiplexResponse notice;
  notice.set_closing(true);
  notice.AppendToString(&answers_);
}

bool Multiplexer::Receive() {
  for (int turn = 0; turn < kCallsPerTurn; ++turn) {
    if (started_ < received_.calls_size()) {
      if (unread_.bytes() > kMaxUnreadBytes) return false;
      Start(received_.calls(started_++));
      continue;
    }
    for (const std::uint64_t id : received_.cancel_ids()) {
      if (const auto found = in_flight_.find(id); found != in_flight_.end())
        found->second->Interrupt(Call::Interruption::kCallerGone, kNever);
    }
    envelope::Request().Swap(&received_);
    started_ = 0;
    (void)wire_.TakeMemory();
    // A closing stream reads on only so that its calls in flight can be cancelled.
    if (input_ended_ || (closing_ && in_flight_.empty())) return false;
    const MessageReader::State state = wire_.Poll();
    if (state == MessageReader::State::kWaiting) return false;
    const std::optional<Failure> failure =
        state == MessageReader::State::kMessage ? wire_.Take(received_) : std::nullopt;
    input_ended_ = state == MessageReader::State::kClosed || failure;
    received_at_ = Clock::now();
    if (!failure) continue;
    received_.Clear();
    Close(*failure);
  }
  return true;
}

void Multiplexer::Start(const std::string& encoded) {
  v1::MultiplexCall request;
  Reservation memory(&brief_memory_);
  std::optional<Failure> failure = DecodePart(encoded, memory, request);
  if (failure) {
    envelope::Call named;
    (void)named.ParseFromString(encoded);
    request.set_id(named.id());
  }
  const std::uint64_t id = request.id();
  if (in_flight_.contains(id)) {
    // An answer under that id would be taken for the other call's.
    Close(InvalidRequest(fmt::format("Two calls in flight have the id {}.", id),
                         "Give each call an id of its own."));
    return;
  }
  Origin origin = call_.origin();
  origin.rpc = request.has_batch() ? Rpc::kBatch : Rpc::kQuery;
  origin.request_id += "/" + std::to_string(id);
  origin.multiplexed = true;
  auto inner = std::make_unique<InnerCall>(dispatcher_, std::move(origin), received_at_, call_,
                                           std::move(request), std::move(memory), brief_memory_);
  parts_.engine.monitor().BeginSpan(inner->call, received_at_, inner->request.traceparent());
  if (!failure) failure = Admit(*inner);
  if (failure) {
    v1::MultiplexAnswer answer;
    *answer.mutable_failure() = *std::move(failure);
    Answer(*inner, answer);
    return;
  }
  in_flight_.emplace(id, &inner->call);
  dispatcher_.loop().Spawn(Serve(std::move(inner)));
}

std::optional<Failure> Multiplexer::Admit(InnerCall& inner) const {
  if (closing_) return closing_;
  if (inner.request.call_case() == v1::MultiplexCall::CALL_NOT_SET)
    return InvalidRequest("The call is neither a query nor a batch.", "Set one of the two.");
  if (in_flight_.size() >= kMaxCallsInFlight) {
    return Transient(v1::FAILURE_CODE_POOL_EXHAUSTED,
                     fmt::format("The stream has {} calls in flight already.", kMaxCallsInFlight),
                     "Try again shortly.", 100ms);
  }
  return Reserve(inner.memory, inner.memory.bytes() + kBytesPerInnerCall,
                 v1::FAILURE_CODE_INVALID_REQUEST);
}

Task<> Multiplexer::Serve(std::unique_ptr<InnerCall> inner) {
  v1::MultiplexAnswer answer;
  if (inner->request.has_query()) {
    auto response = co_await ServeQuery(parts_, inner->call, *inner->request.mutable_query());
    if (response.ok()) *answer.mutable_query() = std::move(*response);
    if (!response.ok()) *answer.mutable_failure() = std::move(response.failure());
  } else {
    auto response = co_await ServeBatch(parts_, inner->call, inner->request.batch());
    if (response.ok()) *answer.mutable_batch() = std::move(*response);
    if (!response.ok()) *answer.mutable_failure() = std::move(response.failure());
  }
  Answer(*inner, answer);
  in_flight_.erase(inner->request.id());
  call_.wakeup().Notify();
}

void Multiplexer::Answer(InnerCall& inner, v1::MultiplexAnswer& answer) {
  answer.set_id(inner.request.id());
  dispatcher_.Conclude(inner.call, answer.has_failure() ? answer.mutable_failure() : nullptr);
  const std::string encoded = answer.SerializeAsString();
  if (!answers_.empty() && answers_.size() + encoded.size() >
                               std::min(kMaxUnreadBytes, config_.limits.max_response_bytes))
    outbox_.Add(std::exchange(answers_, {}));
  AppendField(v1::MultiplexResponse::kAnswersFieldNumber, encoded, answers_);
  unread_.Force(outbox_.bytes() + answers_.capacity());
}

// Returns when the caller will have been idle for too long.
TimePoint Multiplexer::Send(TimePoint now) {
  outbox_.Flush(now);
  if (outbox_.drained() && !answers_.empty()) outbox_.Add(std::exchange(answers_, {}));
  const TimePoint stalls_at = outbox_.Flush(now);
  const bool was_full = unread_.bytes() > kMaxUnreadBytes;
  unread_.Force(outbox_.bytes() + (answers_.empty() ? 0 : answers_.capacity()));
  return was_full && unread_.bytes() <= kMaxUnreadBytes ? now : stalls_at;
}

}  // namespace

Task<std::optional<Failure>> RunMultiplex(Dispatcher& dispatcher, RouteParts parts, Call& call,
                                          Wire& wire) {
  Multiplexer multiplexer(dispatcher, parts, call, wire);
  co_return co_await multiplexer.Run();
}

}  // namespace pgkeel
