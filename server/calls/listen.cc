#include "server/calls/calls.h"

#include <fmt/core.h>

#include <algorithm>
#include <memory>
#include <utility>

#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr Duration kFarewellTime = 500ms;
// A caller that takes nothing for this long is not being kept by a burst.
constexpr Duration kReaderStallTime = 2s;
constexpr int kMaxChannels = 1000;
// PostgreSQL would cut a longer name, and so listen to another channel.
constexpr std::size_t kMaxChannelBytes = 63;
// Its copies in the subscription and the hub.
constexpr std::size_t kBytesPerChannel = 512;

std::optional<Failure> CheckChannels(const v1::ListenRequest& request) {
  if (request.channels().empty() || request.channels_size() > kMaxChannels) {
    return InvalidRequest(fmt::format("The request has {} channels; it needs 1 to {}.",
                                      request.channels_size(), kMaxChannels),
                          "Name the channels to listen to, in several streams if they are many.");
  }
  for (const std::string& channel : request.channels()) {
    if (!channel.empty() && channel.size() <= kMaxChannelBytes &&
        channel.find('\0') == std::string::npos)
      continue;
    return InvalidRequest(
        fmt::format("The channel \"{}\" is not a name of 1 to {} bytes without NUL.",
                    Printable(ClipUtf8(channel, 100)), kMaxChannelBytes),
        "Use the name that NOTIFY or pg_notify() is given.");
  }
  return std::nullopt;
}

// A commit's notifications come far faster than they can be sent, so a caller that keeps reading
// may fall a long way behind.
bool IsTooSlow(const Subscription::Backlog& backlog, const Call& call,
               const MessageWriter& writer) {
  if (backlog.bytes <= kSmallBacklogBytes) return false;
  return backlog.bytes > call.memory()->limit() / 4 ||
         (!writer.Ready() && Clock::now() - backlog.untouched_since >= kReaderStallTime);
}

Task<Failure> Relay(Engine& engine, Turns& turns, Call& call, Subscription& subscription,
                    MessageWriter& writer) {
  const TimeConfig& time = engine.config().time;
  const BudgetRequest to_start{
      .start = call.arrival(), .deadline = call.deadline(), .adaptive = time.base_timeout};
  Budget budget(time, to_start);
  while (true) {
    if (const std::optional<Failure>& failure = subscription.failure()) co_return *failure;
    if (call.interruption()) co_return call.InterruptionFailure();
    if (call.asked_to_leave()) co_return ShuttingDown();
    if (!call.counted() && subscription.state() != Subscription::State::kStarting) {
      call.MarkCounted();
      engine.stats().CountCall(Rpc::kListen, call.origin().caller, v1::FAILURE_CODE_UNSPECIFIED,
                               Clock::now() - call.arrival());
      budget = Budget::Unlimited(time, call.arrival(), call.deadline());
    }
    if (Clock::now() >= budget.stop()) co_return RanPast(budget);
    if (IsTooSlow(subscription.backlog(), call, writer)) subscription.Overflow();
    if (!writer.Ready()) {
      co_await call.wakeup().WaitUntil(std::min(budget.stop(), Clock::now() + kReaderStallTime));
    } else if (!subscription.HasEvent()) {
      co_await call.wakeup().WaitUntil(budget.stop());
    } else {
      std::optional<Failure> stopped = co_await turns.Await(call, budget, /*weight=*/0);
      if (stopped) co_return *std::move(stopped);
      const Turns::Meter meter(turns);
      if (std::optional<std::string> event = subscription.Take())
        writer.SendEncoded(*std::move(event));
    }
  }
}

}  // namespace

Task<std::optional<Failure>> RunListen(Engine& engine, NotificationHub& hub, Call& call,
                                       const v1::ListenRequest& request, MessageWriter& writer) {
  std::optional<Failure> failure = CheckChannels(request);
  if (!failure && engine.config().database.behind_pooler) failure = CannotListenBehindPooler();
  Reservation memory(call.memory());
  if (!failure)
    failure = Reserve(memory, request.channels_size() * kBytesPerChannel,
                      v1::FAILURE_CODE_INVALID_REQUEST);
  if (failure) co_return failure;

  const auto subscription = std::make_shared<Subscription>(
      std::set<std::string>(request.channels().begin(), request.channels().end()), call,
      engine.stats());
  hub.Add(subscription);
  failure = co_await Relay(engine, hub.turns(), call, *subscription, writer);
  hub.Remove(subscription);
  // Its caller must expect a gap now, so what it has not read need not hold up a shutdown.
  writer.CutOffAt(Clock::now() + kFarewellTime);
  co_return failure;
}

}  // namespace pgkeel
