#include "server/postgres/maintenance.h"

#include <algorithm>
#include <array>

#include "text/duration.h"

namespace pgkeel {
namespace {

// Has a connection notify a Wakeup for as long as this lives.
class Listening {
 public:
  Listening(Loop& loop, Pipeline& pipeline) : wakeup_(loop), pipeline_(pipeline) {
    pipeline_.set_listener(&wakeup_);
  }
  Listening(const Listening&) = delete;
  Listening& operator=(const Listening&) = delete;
  ~Listening() { pipeline_.set_listener(nullptr); }

  Wakeup& wakeup() { return wakeup_; }

 private:
  Wakeup wakeup_;
  Pipeline& pipeline_;
};

}  // namespace

Task<Restored> Settle(Wakeup& listener, Connection& connection, TimePoint cancel_at,
                      Duration stall_timeout, Meanwhile meanwhile) {
  Pipeline& pipeline = connection.pipeline();
  while (true) {
    while (connection.Poll()) {
    }
    if (pipeline.breakage()) co_return Restored::kBroken;
    const auto cancel = pipeline.canceller().state();
    if (!pipeline.flying() && cancel != CancelRequest::State::kInFlight) {
      pipeline.canceller().Forget();
      co_return cancel == CancelRequest::State::kFailed ? Restored::kDirty : Restored::kClean;
    }
    const TimePoint now = Clock::now();
    const TimePoint give_up =
        std::min(cancel_at, pipeline.canceller().wanted_since()) + stall_timeout;
    const std::optional<TimePoint> other = meanwhile ? meanwhile(now) : kNever;
    if (now >= give_up || !other) {
      if (!pipeline.flying()) co_return Restored::kDirty;
      co_return pipeline.canceller().ever_delivered() ? Restored::kStubborn : Restored::kSilent;
    }
    const TimePoint next = now >= cancel_at ? pipeline.Cancel(now) : cancel_at;
    co_await listener.WaitUntil(std::min(next, std::min(give_up, *other)));
  }
}

Task<std::optional<Breakage>> Connection::Ping(Loop& loop, const std::string& sql, Duration limit) {
  Pipeline& pipeline = *pipeline_;
  Listening listening(loop, pipeline);
  const TimePoint deadline = Clock::now() + limit;
  pipeline.Send({.purpose = Purpose::kPing}, sql.c_str(), {});
  pipeline.Launch();
  while (true) {
    while (const auto reply = Poll()) {
      if (reply->kind() != Reply::Kind::kError) continue;
      pipeline.Break(
          Breakage::Kind::kEnded,
          "the validation query failed: " + ServerError(reply->result()).diagnostic().message());
    }
    if (pipeline.flying() && Clock::now() >= deadline) {
      // A pooler whose connections are all busy is silent too. The next connect tells them apart.
      pipeline.Break(facts_.behind_pooler ? Breakage::Kind::kEnded : Breakage::Kind::kLost,
                     "no answer to a ping in " + FormatDuration(limit));
    }
    if (breakage() || !pipeline.flying()) co_return breakage();
    co_await listening.wakeup().WaitUntil(deadline);
  }
}

Task<Restored> Connection::Restore(Loop& loop, Duration stall_timeout) {
  Pipeline& pipeline = *pipeline_;
  Listening listening(loop, pipeline);
  Restored result = co_await Settle(listening.wakeup(), *this, Clock::now(), stall_timeout);
  if (!unreset_for_.empty()) {
    Dirty();
    scan_rule_.Suspect();
  }
  const auto reset = [&] {
    if (transaction() != Transaction::kNone)
      pipeline.Send({.purpose = Purpose::kReset}, "ROLLBACK", {});
    SendReset();
  };
  // A reset that fails may have skipped its check of what DISCARD ALL leaves.
  const std::array<std::function<void()>, 3> flights = {reset, [&] { SendLastingStateCheck(); },
                                                        [&] { SendFullReset(); }};
  for (const std::function<void()>& queue : flights) {
    if (result != Restored::kClean || clean() || tainted()) break;
    queue();
    pipeline.Launch();
    result =
        co_await Settle(listening.wakeup(), *this, Clock::now() + stall_timeout, stall_timeout);
  }
  co_return result == Restored::kClean && !clean() ? Restored::kDirty : result;
}

}  // namespace pgkeel
