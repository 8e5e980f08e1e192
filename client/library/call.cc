#include "client/library/call.h"

#include <grpcpp/channel.h>
#include <grpcpp/generic/generic_stub.h>

#include <algorithm>
#include <stop_token>
#include <string>
#include <utility>
#include <vector>

#include "client/library/channel.h"
#include "client/library/grpc_parts.h"
#include "client/library/local_failure.h"
#include "client/library/probe.h"
#include "client/library/retry.h"
#include "client/library/unexplained_failure.h"
#include "text/duration.h"

namespace pgkeel::inline client_library {
namespace {

using Clock = std::chrono::steady_clock;
using google::protobuf::MessageLite;
using std::chrono::nanoseconds;

// Watching a channel's state cannot be interrupted, so it is done in slices.
constexpr nanoseconds kStopCheckInterval = std::chrono::milliseconds(50);

// Nor can several channels be watched at once.
constexpr nanoseconds kOtherLinksCheckInterval = std::chrono::milliseconds(5);

// For asking a peer that hung up whether it is PostgreSQL, which forks before it answers.
constexpr std::chrono::seconds kDetectionLimit(1);

// The service answers a timeout or a cancel within about a second, whatever PostgreSQL does.
constexpr std::chrono::seconds kStepGrace(3);

// gRPC reads a socket only while some call waits, and a poll handles one event. What has arrived
// may be behind a wake-up or a GOAWAY.
constexpr int kCatchUpPolls = 4;

// The calling thread drives a completion queue of the call's own, which is what lets each wait
// have a limit that is not sent to the service as a deadline.
class GrpcCall final : public Call {
 public:
  GrpcCall(std::shared_ptr<Channel> channel, Method method, const CallOptions& options)
      : channel_(std::move(channel)),
        method_(method),
        timeout_(options.timeout),
        // A session can lift its own read_only.
        safe_to_repeat_(method != Method::kSession && IsSafeToRepeat(options)),
        stop_(options.stop),
        traceparent_(options.traceparent),
        on_stop_(stop_, Canceller{&context_}) {}

  ~GrpcCall() override {
    if (stream_ != nullptr && !finished_) {
      context_.TryCancel();
      RequestStatus();
    }
    EndProbe();
    while (write_.pending || read_.pending || finish_.pending) {
      Poll(std::chrono::hours(1));  // cancelled operations complete without the network
    }
    queue_.Shutdown();
    void* tag = nullptr;
    bool ok = false;
    while (queue_.Next(&tag, &ok)) {
    }
  }

  Expected<void> Connect() {
    // Let gRPC see a close that came since the last call, or this one would be sent into a dead
    // connection and its outcome be unknown.
    for (int i = 0; i < kCatchUpPolls; ++i) Poll(nanoseconds::zero());
    Expected<Routes> routes = channel_->Get();
    if (!routes.ok()) return routes.failure();
    credentials_ = routes->credentials;
    const nanoseconds limit = channel_->options().connect_timeout;
    const nanoseconds slice =
        routes->links.size() > 1 ? kOtherLinksCheckInterval : kStopCheckInterval;
    while (true) {
      if (stop_.stop_requested()) return ExplainTrouble(Failed(), Trouble::kCancelled);
      if (Expired()) return ExplainSlowConnect(Failed());
      const grpc_connectivity_state state = Choose(routes->links);
      if (state == GRPC_CHANNEL_READY) return {};
      if (HasFailed(state)) {
        const std::string error = ConnectError();
        const nanoseconds patience =
            std::min<nanoseconds>(kDetectionLimit, TimeLeft().value_or(limit));
        if (channel_->postgres_detector().Finds(error, patience)) return ExplainPostgres(Failed());
        return ExplainUnreachable(Failed(), error, routes->stale);
      }
      if (Elapsed() >= limit) {
        for (const Link& link : routes->links) channel_->Distrust(link.connection);
        return ExplainUnreachable(Failed(), "no answer in " + FormatDuration(limit), "");
      }
      link_.connection->WaitForStateChange(state,
                                           After(std::min(slice, TimeLeft().value_or(slice))));
    }
  }

  std::optional<nanoseconds> TimeLeft() const override {
    if (!timeout_.has_value()) return std::nullopt;
    return Bounded(*timeout_) - Elapsed();
  }

  void StartStep(std::optional<nanoseconds> timeout, std::stop_token stop) override {
    timeout_.reset();
    step_timeout_ = timeout;
    step_stop_ = std::move(stop);
    started_ = Clock::now();
    read_watch_.reset();
  }

  void Write(const MessageLite& message, v1::Outcome if_lost) override {
    Send(message, if_lost, grpc::WriteOptions());
  }

  void WriteLast(const MessageLite& message, v1::Outcome if_lost) override {
    Send(message, if_lost, grpc::WriteOptions().set_last_message());
  }

  void SetOutcomeIfLost(v1::Outcome if_lost) override { if_lost_ = if_lost; }

  void CloseWrites() override {
    Await(write_);
    if (stream_ != nullptr && write_.ok && !finished_) stream_->WritesDone(Start(write_));
  }

  bool Readable(nanoseconds limit, const std::stop_token& wake) override {
    if (stream_ == nullptr || drained_ || finished_) return true;
    if (!std::exchange(reading_, true)) stream_->Read(&incoming_, Start(read_));
    if (!read_watch_.has_value()) read_watch_ = Watch();
    Await(read_, *read_watch_, limit, wake);
    // After a write that failed, only the end of the stream is left to wait for.
    return !read_.pending || (!write_.pending && !write_.ok);
  }

  bool Read(MessageLite& message) override {
    if (stream_ == nullptr || drained_ || finished_) return false;
    if (!reading_) stream_->Read(&incoming_, Start(read_));
    Await(read_);
    reading_ = false;
    read_watch_.reset();
    if (read_.ok && Decode(incoming_, message)) return true;
    if (read_.ok) GiveUp(Trouble::kGarbled);
    drained_ = true;
    return false;
  }

  Expected<void> Finish() override {
    if (stream_ != nullptr && !finished_) {
      RequestStatus();
      Await(finish_);
    }
    if (trouble_ == Trouble::kGarbled) return ExplainTrouble(Failed(), Trouble::kGarbled);
    if (status_.ok() && stream_ != nullptr) return {};
    if (auto failure = DecodeFailure(status_.error_details())) return *std::move(failure);
    return Unexplained();
  }

  v1::Failure FinishEarly() override {
    const Expected<void> status = Finish();
    return status.ok() ? ExplainTrouble(Failed(), Trouble::kGarbled) : status.failure();
  }

  bool EndedByService() const override {
    return DecodeFailure(status_.error_details()).has_value();
  }

  void Cancel() override { GiveUp(Trouble::kCancelled); }

  void RejectMessage() override {
    GiveUp(Trouble::kGarbled);
    drained_ = true;
  }

 private:
  struct Operation {
    bool pending = false;
    bool ok = false;
  };

  // One silence of the service, which may span several waits.
  struct Watch {
    Clock::time_point began = Clock::now();
    Clock::time_point probed = began;
    bool probing = false;  // a probe left by an earlier silence says nothing about this one
    std::optional<Clock::time_point> stopped;
  };

  struct Canceller {
    grpc::ClientContext* context;
    void operator()() const { context->TryCancel(); }
  };

  static void* Start(Operation& operation) {
    operation.pending = true;
    return &operation;
  }

  nanoseconds Elapsed() const { return Clock::now() - started_; }
  bool Expired() const { return TimeLeft().value_or(nanoseconds(1)) <= nanoseconds::zero(); }

  static bool HasFailed(grpc_connectivity_state state) {
    return state == GRPC_CHANNEL_TRANSIENT_FAILURE || state == GRPC_CHANNEL_SHUTDOWN;
  }

  // Takes the first link that is ready, or else one that is connecting, and returns its state.
  grpc_connectivity_state Choose(const std::vector<Link>& links) {
    grpc_connectivity_state chosen = GRPC_CHANNEL_TRANSIENT_FAILURE;
    for (const Link& link : links) {
      const grpc_connectivity_state state = link.connection->GetState(true);
      connected_ = state == GRPC_CHANNEL_READY;
      if (connected_ || HasFailed(chosen)) {
        link_ = link;
        chosen = state;
      }
      if (connected_) break;
    }
    return chosen;
  }

  void Send(const MessageLite& message, v1::Outcome if_lost, grpc::WriteOptions options) {
    Await(write_);
    read_watch_.reset();  // a service that takes data is not silent
    if (stream_ != nullptr && !write_.ok) return;
    // What is known to be too late is not sent, so that the outcome stays certain.
    if (stop_.stop_requested()) GiveUp(Trouble::kCancelled);
    if (Expired()) GiveUp(Trouble::kExpired);
    if (trouble_ != Trouble::kNone || drained_ || finished_) return;
    if (stream_ == nullptr) {
      if (const auto left = TimeLeft()) context_.set_deadline(After(*left));
      Authorize(*credentials_, context_);
      if (!traceparent_.empty()) context_.AddMetadata("traceparent", traceparent_);
      context_.set_initial_metadata_corked(true);  // so StartCall completes nothing of its own
      stream_ = grpc::GenericStub(link_.connection).PrepareCall(&context_, Path(method_), &queue_);
      stream_->StartCall(nullptr);
    }
    if_lost_ = if_lost;
    stream_->Write(Encode(message), options, Start(write_));
  }

  void RequestStatus() {
    finished_ = true;
    stream_->Finish(&status_, Start(finish_));
  }

  void GiveUp(Trouble trouble) {
    if (trouble_ == Trouble::kNone) trouble_ = trouble;
    context_.TryCancel();
  }

  // Completes at most one operation.
  void Poll(nanoseconds limit) {
    void* tag = nullptr;
    bool ok = false;
    const gpr_timespec deadline =
        limit > nanoseconds::zero() ? After(limit) : gpr_inf_past(GPR_CLOCK_MONOTONIC);
    if (queue_.AsyncNext(&tag, &ok, deadline) == grpc::CompletionQueue::GOT_EVENT) {
      *static_cast<Operation*>(tag) = {.pending = false, .ok = ok};
    }
  }

  void EndProbe() {
    if (probe_ != nullptr) probe_->Cancel();
    while (probed_.pending) Poll(kStopCheckInterval);
  }

  void StartProbe(nanoseconds limit) {
    EndProbe();
    probe_ = std::make_unique<Probe>(link_, *credentials_, limit, queue_, Start(probed_));
  }

  void Await(const Operation& operation) {
    Watch watch;
    Await(operation, watch, nanoseconds::max(), {});
  }

  void Await(const Operation& operation, Watch& watch, nanoseconds limit,
             const std::stop_token& wake) {
    const nanoseconds interval =
        std::max(Bounded(channel_->options().liveness_interval), kStopCheckInterval);
    const Clock::time_point began = Clock::now();
    while (operation.pending) {
      nanoseconds slice = std::min(watch.probed + interval - Clock::now(),
                                   std::max(limit, nanoseconds::zero()) - (Clock::now() - began));
      if (step_timeout_.has_value()) slice = std::min(slice, Overdue(watch) - Clock::now());
      if (step_stop_.stop_possible() || wake.stop_possible()) {
        slice = std::min(slice, kStopCheckInterval);
      }
      // A cancelled operation completes at once.
      Poll(trouble_ == Trouble::kNone ? slice : kStopCheckInterval);
      for (int i = 1; i < kCatchUpPolls && slice <= nanoseconds::zero(); ++i) Poll(slice);
      if (!operation.pending) break;
      Judge(watch, interval);
      if (wake.stop_requested() || Clock::now() - began >= limit) break;
    }
  }

  // A slow reader meets the end of a step late, so the grace is of silence.
  Clock::time_point Overdue(const Watch& watch) const {
    return std::max(started_ + Bounded(step_timeout_.value_or(nanoseconds())), watch.began) +
           kStepGrace;
  }

  // Gives up on a service that has been silent for too long, and asks whether it is alive.
  void Judge(Watch& watch, nanoseconds interval) {
    const Clock::time_point now = Clock::now();
    if (step_timeout_.has_value()) {
      if (now >= Overdue(watch)) GiveUp(Trouble::kOverdue);
    } else if (!timeout_.has_value() && now - watch.began >= channel_->options().max_silence) {
      GiveUp(Trouble::kSilent);
    }
    if (step_stop_.stop_requested()) {
      watch.stopped = watch.stopped.value_or(now);
      if (now - *watch.stopped >= kStepGrace) GiveUp(Trouble::kCancelled);
    }
    if (now < watch.probed + interval) return;
    watch.probed = now;
    // Any status is an answer: a service that is shutting down refuses new calls while it
    // finishes this one.
    if (watch.probing && probed_.pending && !probe_->WentElsewhere(context_))
      GiveUp(Trouble::kFrozen);
    watch.probing = trouble_ == Trouble::kNone;
    if (watch.probing) StartProbe(interval * 2);  // it is judged while it still has a peer
  }

  // A channel tells why it cannot connect only to a call, so a harmless one asks.
  std::string ConnectError() {
    StartProbe(kStopCheckInterval * 4);
    while (probed_.pending) Poll(kStopCheckInterval);
    return WithoutToken(*credentials_, probe_->status().error_message());
  }

  FailedCall Failed() const {
    return {.options = channel_->options(),
            .method = method_,
            .address = connected_ ? link_.address : channel_->options().address,
            .timeout = timeout_.has_value() ? timeout_ : step_timeout_,
            .elapsed = Elapsed(),
            .outcome = if_lost_,
            .safe_to_repeat = safe_to_repeat_};
  }

  // The call ended without the service's own account: gRPC, a proxy or this client ended it.
  v1::Failure Unexplained() {
    const Trouble trouble = stop_.stop_requested() ? Trouble::kCancelled : trouble_;
    if (trouble == Trouble::kFrozen || trouble == Trouble::kSilent ||
        trouble == Trouble::kOverdue ||
        (trouble == Trouble::kNone &&
         status_.error_code() == grpc::StatusCode::DEADLINE_EXCEEDED)) {
      channel_->Distrust(link_.connection);
    }
    if (trouble != Trouble::kNone) return ExplainTrouble(Failed(), trouble);
    return ExplainStatus(Failed(), status_.error_code(),
                         WithoutToken(*credentials_, status_.error_message()));
  }

  const std::shared_ptr<Channel> channel_;
  const Method method_;
  std::optional<nanoseconds> timeout_;
  std::optional<nanoseconds> step_timeout_;
  std::stop_token step_stop_;
  const bool safe_to_repeat_;
  const std::stop_token stop_;
  const std::string traceparent_;
  Clock::time_point started_ = Clock::now();

  // Each of these must be destroyed before those above it.
  Link link_;
  grpc::CompletionQueue queue_;
  grpc::ClientContext context_;
  std::stop_callback<Canceller> on_stop_;
  std::unique_ptr<grpc::GenericClientAsyncReaderWriter> stream_;  // null until something is sent
  std::unique_ptr<Probe> probe_;

  Operation write_;
  Operation read_;
  Operation finish_;
  Operation probed_;
  grpc::ByteBuffer incoming_;
  grpc::Status status_;
  std::shared_ptr<const Credentials> credentials_;
  bool connected_ = false;
  bool reading_ = false;  // Readable() has started a read that Read() has yet to take
  std::optional<Watch> read_watch_;
  bool drained_ = false;
  bool finished_ = false;
  Trouble trouble_ = Trouble::kNone;
  v1::Outcome if_lost_ = v1::OUTCOME_NOT_EXECUTED;
};

}  // namespace

Expected<std::unique_ptr<Call>> Call::Open(std::shared_ptr<Channel> channel, Method method,
                                           const CallOptions& options) {
  if (auto failure = CheckTraceparent(options.traceparent)) return *std::move(failure);
  auto call = std::make_unique<GrpcCall>(std::move(channel), method, options);
  if (const Expected<void> connected = call->Connect(); !connected.ok()) return connected.failure();
  return std::unique_ptr<Call>(std::move(call));
}

}  // namespace pgkeel::inline client_library
