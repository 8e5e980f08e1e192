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

void FairShares::AddLeases(const LeaseRecord& record, int count) {
  Add(record, &Use::leases, count);
  if (record.borrower != nullptr) borrowed_ += count;
}

FairShares::Use FairShares::OfCaller(const LeaseRecord& record) const {
  const auto found = callers_.find(record.origin.caller);
  return found == callers_.end() ? Use() : found->second;
}

FairShares::Use FairShares::LongLived() const {
  const Use& brief = OfKind(LeaseKind::kBrief);
  return {.waiters = all_.waiters - brief.waiters, .leases = all_.leases - brief.leases};
}

// Pinned sessions may hold the whole share for hours, so one step can always run beside them. It
// borrows the connection that is kept for short calls, and LeaseQueue takes that back if it must.
bool FairShares::IsPastLongShare(const LeaseRecord& record) const {
  if (record.kind == LeaseKind::kBrief) return false;
  if (record.kind == LeaseKind::kStep && MayBorrow()) return false;
  return LongLived().leases >= MaxLongLeases(pool_.size());
}

bool FairShares::HasRoom(const LeaseRecord& record) const {
  if (IsPastLongShare(record)) return false;
  return max_caller_leases_ == 0 || OfCaller(record).leases < max_caller_leases_;
}

std::string FairShares::DescribeLimit(const LeaseRecord& record) const {
  if (IsPastLongShare(record)) {
    return fmt::format(
        "Streams and transactions hold all {} connections that they may, counting sessions",
        MaxLongLeases(pool_.size()));
  }
  return fmt::format(
      "This caller holds all {} connections that PGKEEL_MAX_CONNECTIONS_PER_CALLER allows",
      max_caller_leases_);
}

bool FairShares::IsPastQueueShare(const LeaseRecord& record) const {
  const int half = std::max(config_.max_waiters / 2, 1);
  return OfKind(LeaseKind::kStream).waiters > half || OfCaller(record).waiters > half;
}

bool FairShares::Crowds(const LeaseRecord& other, const LeaseRecord& arrived) const {
  return OfKind(other.kind).waiters > OfKind(arrived.kind).waiters;
}

int FairShares::SizeForLongWork() const {
  const int waiters = LongLived().waiters - WaitingToBorrow();
  const int wanted = LongLived().leases + std::min(waiters, Servable());
  return waiters > 0 && wanted > 1 ? wanted + 1 : 0;
}

int FairShares::Servable() const {
  const auto blocked = [](const Use& use, int limit) {
    return std::max(use.waiters + use.leases - limit, 0);
  };
  int by_caller = 0;
  for (const auto& [name, use] : callers_) by_caller += blocked(use, max_caller_leases_);
  const Use long_lived = LongLived();
  const int by_kind = std::min(blocked(long_lived, MaxLongLeases(config_.max_size)),
                               long_lived.waiters - WaitingToBorrow());
  return all_.waiters - std::max(by_caller, by_kind);
}

}  // namespace pgkeel
