#include "server/context/turns.h"

namespace pgkeel {
namespace {

constexpr Duration kTurnSlice = 2ms;

}  // namespace

Task<std::optional<Failure>> Turns::Await(Call& call, const Budget& budget, std::size_t weight) {
  if (line_.empty() && spent_ < kTurnSlice) co_return std::nullopt;
  // The server's own work is never stopped here: replay would take that for a bad write.
  const bool stoppable = !call.origin().own;
  const TimePoint stop = stoppable ? budget.stop() : kNever;
  const auto place = line_.emplace(weight, &call);
  std::optional<Failure> failure;
  while (true) {
    const TimePoint now = Clock::now();
    if (now >= stop) failure = RanPast(budget);
    if (stoppable && call.interruption()) failure = call.InterruptionFailure();
    const bool first = place == line_.begin();
    if (failure || (first && spent_ < kTurnSlice)) break;
    // The first in line lets the loop serve all others once, which begins a new slice.
    co_await call.wakeup().WaitUntil(first ? now : stop);
    if (first) spent_ = 0s;
  }
  line_.erase(place);
  if (!line_.empty()) line_.begin()->second->wakeup().Notify();
  co_return failure;
}

}  // namespace pgkeel
