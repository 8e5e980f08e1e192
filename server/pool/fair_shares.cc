#include "server/pool/fair_shares.h"

#include <fmt/core.h>

#include <algorithm>

namespace pgkeel {

FairShares::FairShares(const Config& config)
    : max_waiters_(config.pool.max_waiters),
      max_long_leases_(std::max(config.pool.max_size - 1, 1)),
      max_caller_leases_(config.access.max_connections_per_caller) {}

void FairShares::Add(const LeaseRecord& record, int Use::* what, int count) {
  all_.*what += count;
  if (record.long_lived) long_lived_.*what += count;
  if (max_caller_leases_ == 0 || record.origin.caller.empty()) return;
  Use& use = callers_[record.origin.caller];
  use.*what += count;
  if (use.waiters == 0 && use.leases == 0) callers_.erase(record.origin.caller);
}

FairShares::Use FairShares::OfCaller(const LeaseRecord& record) const {
  const auto found = callers_.find(record.origin.caller);
  return found == callers_.end() ? Use() : found->second;
}

bool FairShares::HasRoom(const LeaseRecord& record) const {
  if (record.long_lived && long_lived_.leases >= max_long_leases_) return false;
  return max_caller_leases_ == 0 || OfCaller(record).leases < max_caller_leases_;
}

std::string FairShares::DescribeLimit(const LeaseRecord& record) const {
  if (record.long_lived && long_lived_.leases >= max_long_leases_) {
    return fmt::format("Streams and transactions hold all {} connections that they may",
                       max_long_leases_);
  }
  return fmt::format(
      "This caller holds all {} connections that PGKEEL_MAX_CONNECTIONS_PER_CALLER allows",
      max_caller_leases_);
}

bool FairShares::QueueOverflows(const LeaseRecord& record) const {
  const int half = std::max(max_waiters_ / 2, 1);
  return all_.waiters > max_waiters_ || long_lived_.waiters > half ||
         OfCaller(record).waiters > half;
}

int FairShares::Servable() const {
  const auto blocked = [](const Use& use, int limit) {
    return std::max(use.waiters + use.leases - limit, 0);
  };
  int by_caller = 0;
  for (const auto& [name, use] : callers_) by_caller += blocked(use, max_caller_leases_);
  return all_.waiters - std::max(by_caller, blocked(long_lived_, max_long_leases_));
}

}  // namespace pgkeel
