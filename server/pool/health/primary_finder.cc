#include "server/pool/health/primary_finder.h"

#include <algorithm>
#include <utility>

namespace pgkeel {
namespace {

constexpr Duration kFindInterval = 1s;

bool MakesDo(const SlotPtr& slot) {
  return !slot->condemned && slot->connection->ServerIsReadOnly();
}

}  // namespace

Task<> PrimaryFinder::Run() {
  const SlotKey main;
  while (connector_.prefers_writable() && !stopped_) {
    co_await wakeup_.WaitUntil(pool_.Now() + kFindInterval);
    if (std::ranges::none_of(pool_.slots(), MakesDo)) continue;
    const TimePoint began = pool_.Now();
    // Finding none says nothing against the server that the pool is using.
    Opened<PooledConnection> found =
        co_await connector_.OpenForPool(main, ConnectionSource::Goal::kWritableHost, nullptr);
    if (found.connection != nullptr && !stopped_) pool_.Adopt(std::move(found.connection), began);
  }
}

void PrimaryFinder::Stop() {
  stopped_ = true;
  wakeup_.Notify();
}

}  // namespace pgkeel
