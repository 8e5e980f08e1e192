#include "client/library/multiplexer.h"

#include <grpcpp/alarm.h>
#include <grpcpp/channel.h>

#include <algorithm>
#include <utility>

#include "client/library/call_options.h"
#include "client/library/grpc_parts.h"
#include "client/library/local_failure.h"
#include "client/library/retry.h"

namespace pgkeel::inline client_library {
namespace {

// A larger request gains nothing from company, and would hold the others up.
constexpr std::size_t kMaxSharedRequestBytes = std::size_t{16} << 10;

// gRPC does not tell which replicas are behind a name, but gives each new stream to the next one.
// So streams are opened until one reaches a replica that has a stream, which it replaces, and then
// one more at this interval.
constexpr std::chrono::seconds kOpeningInterval(1);

// A service without Multiplex may be upgraded.
constexpr std::chrono::seconds kUnsupportedInterval(30);

constexpr std::chrono::milliseconds kReviewInterval(50);

}  // namespace

Multiplexer::~Multiplexer() {
  if (queue_ == nullptr) return;
  {
    const std::scoped_lock lock(mutex_);
    for (const Stream& stream : streams_) stream->Retire();
  }
  grpc::Alarm review;
  review.Set(queue_.get(), gpr_inf_past(GPR_CLOCK_MONOTONIC), nullptr);
  poller_.join();
  groups_.clear();
  queue_->Shutdown();
  void* tag = nullptr;
  bool ok = false;
  while (queue_->Next(&tag, &ok)) {
  }
}

template <typename Request>
std::unique_ptr<SharedAttempt> Multiplexer::Start(Method method, Request& request,
                                                  Request* (v1::MultiplexCall::*field)(),
                                                  const CallOptions& options, Awaited awaited) {
  if ((awaited == Awaited::kAtOnce && present_ < 2) || !channel_.options().multiplex)
    return nullptr;
  // A unary call explains why these are not sent.
  if (options.stop.stop_requested() || CheckEncoding(options).has_value() ||
      CheckTraceparent(options.traceparent).has_value() ||
      (options.timeout.has_value() && options.timeout->count() <= 0)) {
    return nullptr;
  }
  const Clock::time_point started = Clock::now();
  FillInOptions(
      options,
      options.timeout.has_value() ? std::optional(Bounded(*options.timeout)) : std::nullopt,
      *request.mutable_options());

  v1::MultiplexRequest message;
  v1::MultiplexCall& call = *message.add_calls();
  call.set_id(++last_id_);
  call.set_traceparent(options.traceparent);
  Request& inner = *(call.*field)();
  inner.Swap(&request);
  const bool small = message.ByteSizeLong() <= kMaxSharedRequestBytes;
  std::string encoded = small ? message.SerializeAsString() : "";
  inner.Swap(&request);

  const Stream stream = small ? Choose() : nullptr;
  if (stream == nullptr) return nullptr;
  auto waiter = stream->Start({.method = method,
                               .id = call.id(),
                               .encoded = std::move(encoded),
                               .started = started,
                               .timeout = options.timeout,
                               .safe_to_repeat = IsSafeToRepeat(options),
                               .awaited_at_once = awaited == Awaited::kAtOnce});
  if (waiter == nullptr) return nullptr;
  return std::make_unique<SharedAttempt>(stream, std::move(waiter), options.stop);
}

std::unique_ptr<SharedAttempt> Multiplexer::Start(v1::QueryRequest& request,
                                                  const CallOptions& options, Awaited awaited) {
  return Start(Method::kQuery, request, &v1::MultiplexCall::mutable_query, options, awaited);
}

std::unique_ptr<SharedAttempt> Multiplexer::Start(v1::BatchRequest& request,
                                                  const CallOptions& options, Awaited awaited) {
  return Start(Method::kBatch, request, &v1::MultiplexCall::mutable_batch, options, awaited);
}

Multiplexer::Stream Multiplexer::Choose() {
  // The unary calls have their own turns, since this call may yet become one.
  const Expected<Routes> routes = channel_.Get(Channel::Turn::kLeave);
  if (!routes.ok()) return nullptr;
  const Link* link = nullptr;
  const std::size_t count = routes->links.size();
  const bool spread = channel_.options().round_robin && count > 1;
  const std::size_t first = spread ? turn_++ : 0;
  for (std::size_t i = 0; i < count && link == nullptr; ++i) {
    const Link& next = routes->links[(first + i) % count];
    if (next.connection->GetState(true) != GRPC_CHANNEL_READY) continue;
    link = &next;
    if (spread) turn_ += i;  // so that the share of one that is down is spread over the rest
  }
  if (link == nullptr) return nullptr;

  const std::scoped_lock lock(mutex_);
  Group& group = groups_[link->address];
  const std::string& token = routes->credentials->token;
  if (group.connection.lock() != link->connection || group.token != token) {
    for (const Stream& stream : group.known) stream->Retire();
    for (const Stream& stream : group.unknown) stream->Retire();
    group = {.connection = link->connection, .token = token};
  }
  if (Clock::now() >= group.next_opening) return Open(*link, *routes, group);
  const std::size_t known = group.known.size();
  const std::size_t streams = known + group.unknown.size();
  if (streams == 0) return nullptr;
  const std::size_t turn = group.turn++ % streams;
  return turn < known ? group.known[turn] : group.unknown[turn - known];
}

Multiplexer::Stream Multiplexer::Open(const Link& link, const Routes& routes, Group& group) {
  if (queue_ == nullptr) queue_ = std::make_unique<grpc::CompletionQueue>();
  if (streams_.empty()) {
    if (poller_.joinable()) poller_.join();  // it has had its last review
    poller_ = std::thread(&Multiplexer::Poll, this);
  }
  group.next_opening = Clock::now() + kOpeningInterval;
  streams_.push_back(
      std::make_shared<MultiplexStream>(channel_, link, routes.credentials, *queue_));
  return group.unknown.emplace_back(streams_.back());
}

void Multiplexer::Poll() {
  for (std::optional review_at = Clock::now() + kReviewInterval; review_at.has_value();) {
    void* tag = nullptr;
    bool ok = false;
    const bool got_event = queue_->AsyncNext(&tag, &ok, After(*review_at - Clock::now())) ==
                           grpc::CompletionQueue::GOT_EVENT;
    const auto* event = got_event ? static_cast<MultiplexStream::Event*>(tag) : nullptr;
    const bool changed = event == nullptr || event->Handle(ok);
    const Clock::time_point now = Clock::now();
    if (changed || now >= *review_at) {
      review_at = Review(now);
    } else {
      review_at = std::min(*review_at, event->stream->held_until());
    }
  }
}

std::optional<Multiplexer::Clock::time_point> Multiplexer::Review(Clock::time_point now) {
  Clock::time_point next = now + kReviewInterval;
  const std::scoped_lock lock(mutex_);
  for (auto& [address, group] : groups_) Sort(group, now);
  std::erase_if(streams_, [&](const Stream& stream) {
    stream->Watch(now);
    next = std::min(next, stream->held_until());
    if (!stream->done()) return false;
    if (stream->unsupported()) groups_[stream->address()].next_opening = now + kUnsupportedInterval;
    return true;
  });
  return streams_.empty() ? std::nullopt : std::optional(next);
}

void Multiplexer::Sort(Group& group, Clock::time_point now) {
  // One that never took a call, as on a draining service, is not replaced in haste.
  if (std::erase_if(group.known, [](const Stream& stream) { return !stream->open(); }) > 0) {
    group.next_opening = now;
  }
  std::erase_if(group.unknown, [&](const Stream& stream) {
    if (!stream->open()) return true;
    if (stream->peer().empty()) return false;
    const auto same = std::ranges::find(group.known, stream->peer(), &MultiplexStream::peer);
    if (same == group.known.end()) {
      group.known.push_back(stream);
      group.next_opening = now;
    } else {
      std::exchange(*same, stream)->Retire();
    }
    return true;
  });
}

}  // namespace pgkeel::inline client_library
