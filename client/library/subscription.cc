#include "pgkeel/subscription.h"

#include <algorithm>
#include <string>
#include <utility>
#include <vector>

#include "client/library/call.h"
#include "client/library/channel.h"
#include "client/library/local_failure.h"
#include "client/library/retry.h"
#include "pgkeel/client.h"

namespace pgkeel::inline client_library {
namespace {

// Returns once the service has begun to listen.
Expected<std::unique_ptr<Call>> Subscribe(const std::shared_ptr<Channel>& channel,
                                          const v1::ListenRequest& request,
                                          const CallOptions& options) {
  Expected<std::unique_ptr<Call>> opened = Call::Open(channel, Method::kListen, options);
  if (!opened.ok()) return opened;
  Call& call = **opened;
  call.StartStep(call.TimeLeft(), {});
  call.WriteLast(request, v1::OUTCOME_NOT_EXECUTED);
  if (v1::ListenResponse listening; !call.Read(listening)) return call.FinishEarly();
  call.StartStep(std::chrono::nanoseconds::max(), {});  // a channel may be silent for ever
  return opened;
}

bool MayPassWithTime(const v1::Failure& failure) {
  switch (failure.code()) {
    case v1::FAILURE_CODE_CANCELLED:
    case v1::FAILURE_CODE_INVALID_REQUEST:
    case v1::FAILURE_CODE_PERMISSION_DENIED:
    case v1::FAILURE_CODE_UNAUTHENTICATED:
    case v1::FAILURE_CODE_INTERNAL:
      return failure.retryable();
    default:
      return true;
  }
}

}  // namespace

class Subscription::State {
 public:
  State(std::shared_ptr<Channel> channel, v1::ListenRequest request, CallOptions options,
        std::unique_ptr<Call> call)
      : channel_(std::move(channel)),
        request_(std::move(request)),
        options_(std::move(options)),
        call_(std::move(call)) {}

  Expected<v1::ListenResponse> Next(std::chrono::nanoseconds wait) {
    const Time::time_point began = Time::now();
    const auto left = [&] { return wait - (Time::now() - began); };
    wait = std::max(wait, std::chrono::nanoseconds::zero());
    v1::ListenResponse event;
    while (!final_.has_value()) {
      if (call_ == nullptr) {
        Sleep(std::min(next_attempt_ - Time::now(), left()), options_.stop);
        if (Time::now() < next_attempt_ && !options_.stop.stop_requested()) return event;
        if (Resubscribe()) return Gap();
      } else if (call_->Readable(left())) {
        if (!call_->Read(event)) Break();
        if (event.has_notification() || event.has_gap()) return event;
        event.Clear();  // of a kind that a newer service added
        continue;
      }
      if (!final_.has_value() && left() <= std::chrono::nanoseconds::zero()) return event;
    }
    return *final_;
  }

  const std::optional<v1::Failure>& interruption() const { return interruption_; }

 private:
  using Time = std::chrono::steady_clock;

  // Whatever ended the stream, one more attempt is made: a revoked token may have a successor.
  void Break() {
    interruption_ = call_->FinishEarly();
    call_.reset();
    if (options_.stop.stop_requested()) final_ = interruption_;
    first_cause_ = interruption_->message();
    const RetryPolicy policy = options_.retry.value_or(channel_->options().retry);
    backoff_ = Backoff(policy.first_delay, policy.max_delay);
    next_attempt_ = Time::now() + backoff_.Next();
  }

  bool Resubscribe() {
    Expected<std::unique_ptr<Call>> call = Subscribe(channel_, request_, options_);
    if (call.ok()) {
      call_ = *std::move(call);
      interruption_.reset();
      return true;
    }
    interruption_ = call.failure();
    if (!MayPassWithTime(call.failure())) final_ = interruption_;
    next_attempt_ = Time::now() + backoff_.Next();
    return false;
  }

  v1::ListenResponse Gap() const {
    v1::ListenResponse event;
    event.mutable_gap()->set_cause(v1::Gap::CAUSE_RESUBSCRIBED);
    event.mutable_gap()->set_reason("The subscription was made again after it had ended: " +
                                    first_cause_);
    return event;
  }

  const std::shared_ptr<Channel> channel_;
  const v1::ListenRequest request_;
  const CallOptions options_;
  std::unique_ptr<Call> call_;  // null while the subscription is broken
  std::optional<v1::Failure> interruption_;
  std::optional<v1::Failure> final_;
  std::string first_cause_;
  Backoff backoff_{{}, {}};
  Time::time_point next_attempt_;
};

Expected<Subscription> Client::Listen(std::vector<std::string> channels,
                                      const CallOptions& options) const {
  v1::ListenRequest request;
  for (std::string& name : channels) {
    if (auto failure = CheckEncoding("A channel's name", name)) return *std::move(failure);
    request.add_channels(std::move(name));
  }
  Expected<std::unique_ptr<Call>> call = WithRetries(
      channel_->options().retry, options,
      [&](const CallOptions& attempt) { return Subscribe(channel_, request, attempt); });
  if (!call.ok()) return call.failure();
  return Subscription(std::make_unique<Subscription::State>(channel_, std::move(request), options,
                                                            *std::move(call)));
}

Subscription::Subscription(std::unique_ptr<State> state) : state_(std::move(state)) {}

Subscription::Subscription(Subscription&& other) noexcept = default;
Subscription& Subscription::operator=(Subscription&& other) noexcept = default;
Subscription::~Subscription() = default;

Expected<v1::ListenResponse> Subscription::Next(std::chrono::nanoseconds wait) {
  return state_->Next(wait);
}

const std::optional<v1::Failure>& Subscription::interruption() const {
  return state_->interruption();
}

}  // namespace pgkeel::inline client_library
