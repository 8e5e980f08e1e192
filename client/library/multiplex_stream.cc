#include "client/library/multiplex_stream.h"

#include <google/protobuf/util/time_util.h>
#include <grpcpp/channel.h>

#include <algorithm>
#include <condition_variable>
#include <utility>

#include "client/library/grpc_parts.h"
#include "client/library/local_failure.h"
#include "client/library/retry.h"

namespace pgkeel::inline client_library {
namespace {

// A message is closed once it has this much, which keeps it far below the service's usual limit.
constexpr std::size_t kFullMessageBytes = std::size_t{64} << 10;
// The service takes 2,000, and counts those that were withdrawn until they have stopped.
constexpr std::size_t kMaxWaitingCalls = 1000;
constexpr std::chrono::milliseconds kLongestHold(1);
constexpr std::chrono::seconds kUnusedStreamLife(2);
constexpr std::chrono::milliseconds kShortestProbeInterval(50);

// Whether a unary call might have fared otherwise. A closing stream refuses calls with its own
// reason for closing, such as another call's size.
bool IsStreamsRefusal(const v1::Failure& failure, bool closing) {
  if (failure.needs_session()) return HadNoEffect(failure);
  return failure.outcome() == v1::OUTCOME_NOT_EXECUTED &&
         (failure.reopen_session() || (closing && failure.code() != v1::FAILURE_CODE_TIMEOUT));
}

v1::MultiplexAnswer AsAnswer(v1::Failure failure) {
  v1::MultiplexAnswer answer;
  *answer.mutable_failure() = std::move(failure);
  return answer;
}

}  // namespace

// It has a lock of its own, so that a caller who wakes does not queue for the stream's.
struct MultiplexStream::Waiter {
  enum class End : std::uint8_t { kNone, kAnswered, kNotRun, kLost, kCancelled };

  explicit Waiter(Request sending) : request(std::move(sending)) {}

  void Wake(End how) {
    {
      const std::scoped_lock lock(mutex);
      end = how;
    }
    woken.notify_one();
  }

  End Wait(Clock::time_point until) {
    std::unique_lock lock(mutex);
    woken.wait_until(lock, until, [this] { return end != End::kNone; });
    return end;
  }

  const Request request;
  // Under the stream's lock.
  bool sent = false;
  std::uint64_t answered_in = 0;  // which message, from 1
  v1::MultiplexAnswer answer;
  std::mutex mutex;
  std::condition_variable woken;
  End end = End::kNone;
};

MultiplexStream::MultiplexStream(Channel& channel, Link link,
                                 std::shared_ptr<const Credentials> credentials,
                                 grpc::CompletionQueue& queue)
    : channel_(channel),
      link_(std::move(link)),
      credentials_(std::move(credentials)),
      queue_(queue) {
  Authorize(*credentials_, context_);
  const std::scoped_lock lock(mutex_);  // the poller may have an event before this has returned
  stream_ =
      grpc::GenericStub(link_.connection).PrepareCall(&context_, Path(Method::kMultiplex), &queue_);
  stream_->StartCall(&written_);
  stream_->Read(&incoming_, &read_);
}

std::shared_ptr<MultiplexStream::Waiter> MultiplexStream::Start(Request request) {
  auto waiter = std::make_shared<Waiter>(std::move(request));
  std::unique_lock lock(mutex_);
  if (!open_ || waiting_.size() >= kMaxWaitingCalls) return nullptr;
  if (waiting_.empty()) quiet_since_ = Clock::now();
  waiting_.emplace(waiter->request.id, waiter);
  unsent_.push_back(waiter);
  FlushUnlessHeld(lock);
  return waiter;
}

std::optional<v1::MultiplexAnswer> MultiplexStream::Await(Waiter& waiter) {
  const Request& request = waiter.request;
  const auto failed = [&] {
    return FailedCall{.options = channel_.options(),
                      .method = request.method,
                      .address = link_.address,
                      .timeout = request.timeout,
                      .elapsed = Clock::now() - request.started,
                      .outcome = waiter.sent ? v1::OUTCOME_UNKNOWN : v1::OUTCOME_NOT_EXECUTED,
                      .safe_to_repeat = request.safe_to_repeat};
  };

  if (!request.awaited_at_once) {
    // This caller will collect no other answer meanwhile.
    std::unique_lock lock(mutex_);
    if (waiter.answered_in == 0) Flush(lock);
  }
  Waiter::End end = waiter.Wait(request.started +
                                Bounded(request.timeout.value_or(channel_.options().max_silence)));
  if (end == Waiter::End::kNone && Withdraw(waiter)) {
    // The service answers before a timeout, so something on the way is stuck.
    channel_.Distrust(link_.connection);
    const Trouble late = waiter.sent ? Trouble::kOverdue : Trouble::kExpired;
    return AsAnswer(
        ExplainTrouble(failed(), request.timeout.has_value() ? late : Trouble::kSilent));
  }
  while (end == Waiter::End::kNone) end = waiter.Wait(Clock::now() + std::chrono::hours(1));

  if (end == Waiter::End::kNotRun) return std::nullopt;
  if (end == Waiter::End::kLost) return AsAnswer(ExplainEnd(failed()));
  if (end == Waiter::End::kCancelled)
    return AsAnswer(ExplainTrouble(failed(), Trouble::kCancelled));
  if (std::unique_lock lock(mutex_); waiter.answered_in == messages_ && uncollected_ > 0) {
    --uncollected_;
    FlushUnlessHeld(lock);
  }
  v1::MultiplexAnswer& answer = waiter.answer;
  if (answer.has_failure() ||
      (request.method == Method::kQuery ? answer.has_query() : answer.has_batch())) {
    return std::move(answer);
  }
  return AsAnswer(ExplainTrouble(failed(), Trouble::kGarbled));
}

void MultiplexStream::Cancel(Waiter& waiter) {
  if (Withdraw(waiter)) waiter.Wake(Waiter::End::kCancelled);
}

bool MultiplexStream::Withdraw(Waiter& waiter) {
  std::unique_lock lock(mutex_);
  if (waiting_.erase(waiter.request.id) == 0) return false;
  if (waiter.sent) {
    cancels_.add_cancel_ids(waiter.request.id);
    Flush(lock);
  } else {
    std::erase_if(unsent_, [&](const auto& other) { return other.get() == &waiter; });
  }
  return true;
}

void MultiplexStream::Flush(std::unique_lock<std::mutex>& lock) {
  if (writing_ || !writable_ || (unsent_.empty() && cancels_.cancel_ids().empty())) {
    lock.unlock();
    return;
  }
  // Encoded messages merge when they are joined.
  std::string message = cancels_.SerializeAsString();
  cancels_.Clear();
  const Clock::time_point now = Clock::now();
  for (; !unsent_.empty() && message.size() < kFullMessageBytes; unsent_.pop_front()) {
    Waiter& next = *unsent_.front();
    // It is left to expire, so that its outcome stays certain.
    if (next.request.timeout && now - next.request.started >= *next.request.timeout) continue;
    message += next.request.encoded;
    next.sent = true;
  }
  writing_ = true;
  lock.unlock();
  const grpc::Slice slice(message);
  stream_->Write(grpc::ByteBuffer(&slice, 1), &written_);
}

void MultiplexStream::FlushUnlessHeld(std::unique_lock<std::mutex>& lock) {
  if (uncollected_ == 0) {
    Flush(lock);
  } else {
    lock.unlock();
  }
}

v1::Failure MultiplexStream::ExplainEnd(const FailedCall& call) const {
  if (trouble_ != Trouble::kNone) return ExplainTrouble(call, trouble_);
  if (status_.ok()) return ExplainTrouble(call, Trouble::kGarbled);
  std::optional<v1::Failure> failure = DecodeFailure(status_.error_details());
  if (!failure.has_value()) {
    return ExplainStatus(call, status_.error_code(),
                         WithoutToken(*credentials_, status_.error_message()));
  }
  // The service spoke of the whole stream.
  failure->set_retryable(call.safe_to_repeat);
  *failure->mutable_duration() =
      google::protobuf::util::TimeUtil::NanosecondsToDuration(call.elapsed.count());
  return *std::move(failure);
}

bool MultiplexStream::OnWritten(bool ok) {
  std::unique_lock lock(mutex_);
  writing_ = false;
  if (!ok) {
    open_ = false;
    writable_ = false;
  }
  FlushUnlessHeld(lock);
  return !ok || ended_;
}

bool MultiplexStream::OnRead(bool ok) {
  v1::MultiplexResponse response;
  if (ok && !Decode(incoming_, response)) {
    GiveUp(Trouble::kGarbled);
    ok = false;
  }
  if (!ok) {
    const std::scoped_lock lock(mutex_);
    open_ = false;
    writable_ = false;
    stream_->Finish(&status_, &finished_);
    return true;
  }
  const bool first = !std::exchange(heard_, true);
  if (response.closing()) {
    closing_ = true;
    Retire();
  } else if (first) {
    peer_ = context_.peer();
  }
  Deliver(response);
  stream_->Read(&incoming_, &read_);
  return first || response.closing();
}

void MultiplexStream::Deliver(v1::MultiplexResponse& response) {
  Waiters answered;
  Waiters turned_away;
  answered.reserve(response.answers_size());
  {
    std::unique_lock lock(mutex_);
    quiet_since_ = Clock::now();
    ++messages_;
    for (; closing_ && !unsent_.empty(); unsent_.pop_front()) {
      waiting_.erase(unsent_.front()->request.id);
      turned_away.push_back(unsent_.front());
    }
    for (v1::MultiplexAnswer& answer : *response.mutable_answers()) {
      const auto found = waiting_.find(answer.id());
      if (found == waiting_.end() || !found->second->sent) continue;  // it was withdrawn
      if (answer.has_failure()) DoubtUnknownOutcome(*answer.mutable_failure());
      const bool refused = answer.has_failure() && IsStreamsRefusal(answer.failure(), closing_);
      found->second->answer = std::move(answer);
      found->second->answered_in = messages_;
      (refused ? turned_away : answered).push_back(std::move(found->second));
      waiting_.erase(found);
    }
    uncollected_ = answered.size();
    held_until_ = quiet_since_ + kLongestHold;
    Flush(lock);  // or a steady flow of answers could hold calls back for ever
  }
  for (const auto& waiter : answered) waiter->Wake(Waiter::End::kAnswered);
  for (const auto& waiter : turned_away) waiter->Wake(Waiter::End::kNotRun);
}

bool MultiplexStream::OnFinished(bool /*ok*/) {
  ended_ = true;
  if (probe_ != nullptr) probe_->Cancel();
  const std::optional<v1::Failure> failure = DecodeFailure(status_.error_details());
  // After a message that could not be read, a call without an answer may have had one.
  const bool none_ran =
      trouble_ == Trouble::kNone &&
      (unsupported() || (failure.has_value() && failure->outcome() == v1::OUTCOME_NOT_EXECUTED));
  const std::scoped_lock lock(mutex_);
  for (const auto& [id, waiter] : waiting_) {
    waiter->Wake(waiter->sent && !none_ran ? Waiter::End::kLost : Waiter::End::kNotRun);
  }
  waiting_.clear();
  unsent_.clear();
  return true;
}

bool MultiplexStream::OnProbed(bool /*ok*/) {
  // Any status is an answer: a service that is shutting down refuses new calls while it finishes
  // these.
  probe_.reset();
  return ended_;
}

void MultiplexStream::Watch(Clock::time_point now) {
  std::unique_lock lock(mutex_);
  const Clock::time_point quiet_since = quiet_since_;
  const bool unused = waiting_.empty();
  if (unused && now - quiet_since >= kUnusedStreamLife) open_ = false;
  const bool over = unused && !open_;
  if (now >= held_until_) {
    uncollected_ = 0;
    held_until_ = Clock::time_point::max();
  }
  FlushUnlessHeld(lock);
  if (ended_ || trouble_ != Trouble::kNone) return;
  if (over) GiveUp(Trouble::kCancelled);

  const std::chrono::nanoseconds interval = std::max<std::chrono::nanoseconds>(
      Bounded(channel_.options().liveness_interval), kShortestProbeInterval);
  if (unused || now < std::max(quiet_since, probed_at_) + interval) return;
  if (probe_ == nullptr) {
    probed_at_ = now;
    // It is judged while it still has a peer.
    probe_ = std::make_unique<Probe>(link_, *credentials_, interval * 2 + kShortestProbeInterval,
                                     queue_, &probed_);
  } else if (probed_at_ < quiet_since || probe_->WentElsewhere(context_)) {
    probe_->Cancel();  // it says nothing of this silence, and the next one may
  } else {
    channel_.Distrust(link_.connection);
    GiveUp(Trouble::kFrozen);
  }
}

void MultiplexStream::GiveUp(Trouble trouble) {
  if (trouble_ == Trouble::kNone) trouble_ = trouble;
  Retire();
  context_.TryCancel();
}

bool MultiplexStream::done() {
  const std::scoped_lock lock(mutex_);
  return ended_ && !writing_ && probe_ == nullptr;
}

bool MultiplexStream::unsupported() const {
  return !heard_ && status_.error_code() == grpc::StatusCode::UNIMPLEMENTED;
}

}  // namespace pgkeel::inline client_library
