#include "server/pool/fair_shares.h"

#include <fmt/core.h>

#include <algorithm>

namespace pgkeel {

void FairShares::Add(const LeaseRecord& record, int Use::* what, int count) {
  all_.*what += count;
  by_kind_.at(static_cast<std::size_t>(record.kind)).*what += count;
  if (max_caller_leases_ == 0 || record.origin.caller.empty()) return;
  Use& use = callers_[record.origin.caller];
  use.*what += count;
  if (use.waiters == 0 && use.leases == 0) callers_.erase(record.origin.caller);
}

FairShares::Use FairShares::OfCaller(const LeaseRecord& record) const {
  const auto found = callers_.find(record.origin.caller);
  return found == callers_.end() ? Use() : found->second;
}

FairShares::Use FairShares::LongLived() const {
  const Use& brief = OfKind(LeaseKind::kBrief);
  return {.waiters = all_.waiters - brief.waiters, .leases = all_.leases - brief.leases};
}

// Pinned sessions may hold the whole share for hours, so one step can always run beside them.
bool FairShares::IsPastLongShare(const LeaseRecord& record) const {
  if (record.kind == LeaseKind::kBrief) return false;
  if (record.kind == LeaseKind::kStep && OfKind(LeaseKind::kStep).leases == 0) return false;
  return LongLived().leases >= MaxLongLeases();
}

bool FairShares::HasRoom(const LeaseRecord& record) const {
  if (IsPastLongShare(record)) return false;
  return max_caller_leases_ == 0 || OfCaller(record).leases < max_caller_leases_;
}

std::string FairShares::DescribeLimit(const LeaseRecord& record) const {
  if (IsPastLongShare(record)) {
    return fmt::format(
        "Streams and transactions hold all {} connections that they may, counting sessions",
        MaxLongLeases());
  }
  return fmt::format(
      "This caller holds all {} connections that PGKEEL_MAX_CONNECTIONS_PER_CALLER allows",
      max_caller_leases_);
}

bool FairShares::QueueOverflows(const LeaseRecord& record) const {
  const int half = std::max(config_.max_waiters / 2, 1);
  return all_.waiters > config_.max_waiters || OfKind(LeaseKind::kStream).waiters > half ||
         OfCaller(record).waiters > half;
}

int FairShares::Servable() const {
  const auto blocked = [](const Use& use, int limit) {
    return std::max(use.waiters + use.leases - limit, 0);
  };
  int by_caller = 0;
  for (const auto& [name, use] : callers_) by_caller += blocked(use, max_caller_leases_);
  const Use& steps = OfKind(LeaseKind::kStep);
  const int beside = steps.leases == 0 && steps.waiters > 0 ? 1 : 0;
  const Use long_lived = LongLived();
  const int by_kind = std::min(blocked(long_lived, MaxLongLeases()), long_lived.waiters - beside);
  return all_.waiters - std::max(by_caller, by_kind);
}

}  // namespace pgkeel
