#include "server/pool/fair_shares.h"

#include <fmt/core.h>

namespace pgkeel {
namespace {

// What a caller held while it had no call waiting counts against it by no more than this. Without
// the bound, an hour alone on the pool would be repaid by an hour without a connection.
constexpr FairShares::Seconds kMostOwed{1};
constexpr std::size_t kKeptShares = 1000;

std::optional<std::string> ShareNameOf(const Origin& origin) {
  return origin.own ? std::nullopt : std::optional(origin.caller);
}

}  // namespace

FairShares::Share& FairShares::Of(const Origin& origin) {
  const std::optional<std::string> caller = ShareNameOf(origin);
  if (const auto found = shares_.find(caller); found != shares_.end()) return found->second;
  if (shares_.size() >= kKeptShares) {
    std::erase_if(shares_, [](const auto& entry) {
      return entry.second.waiters.all() == 0 && entry.second.leases.all() == 0;
    });
  }
  return shares_[caller] = {.caller = caller,
                            .terms = caller ? config_.callers.For(*caller) : PlainTerms()};
}

FairShares::Seconds FairShares::HeldBy(const Origin& origin, TimePoint now) const {
  const auto found = shares_.find(ShareNameOf(origin));
  return found == shares_.end() ? Seconds() : found->second.HeldAt(now);
}

void FairShares::Reconfigure(TimePoint now) {
  for (auto& [caller, share] : shares_) {
    if (!caller) continue;
    share.held = share.HeldAt(now);
    share.counted_at = now;
    CountReserve(share, -1);
    share.terms = config_.callers.For(*caller);
    CountReserve(share, 1);
  }
}

void FairShares::CountReserve(const Share& share, int sign) {
  const int reserve = share.terms->reserved_connections;
  reserved_leases_ += sign * std::min(share.leases.all(), reserve);
  reserved_long_leases_ += sign * std::min(share.leases.long_lived(), reserve);
}

void FairShares::AddWaiters(const LeaseRecord& record, int count, TimePoint now) {
  Share& share = Of(record.origin);
  if (share.waiters.all() == 0) {
    share.held = std::min(share.HeldAt(now), floor_ + kMostOwed);
    share.counted_at = now;
    waiting_.push_back(&share);
  }
  share.waiters.Add(record.kind, count);
  if (share.waiters.all() == 0) std::erase(waiting_, &share);
}

void FairShares::AddLeases(const LeaseRecord& record, int count, TimePoint now) {
  Share& share = Of(record.origin);
  share.held = share.HeldAt(now);
  share.counted_at = now;
  CountReserve(share, -1);
  share.leases.Add(record.kind, count);
  CountReserve(share, 1);
  leases_.Add(record.kind, count);
  if (record.borrower != nullptr) borrowed_ += count;
}

std::vector<FairShares::Share*> FairShares::InOrder(TimePoint now) {
  // Time in which a caller asked for nothing, or could be given nothing, earns it little credit.
  // With none at all, a caller of short statements would fall behind in the gaps between them.
  for (Share* share : waiting_) {
    share->held = std::max(share->HeldAt(now), floor_ - kMostOwed);
    share->counted_at = now;
  }
  std::vector<Share*> order = waiting_;
  std::ranges::sort(order, {},
                    [](const Share* share) { return std::pair(share->held, share->granted_at); });
  return order;
}

bool FairShares::LongShareIsTaken(const Share& share, int open) const {
  if (share.leases.long_lived() < share.terms->reserved_connections) return false;
  const int unreserved = config_.pool.max_size - config_.callers.reserved_connections;
  return leases_.long_lived() >= MaxLongLeases(open) ||
         leases_.long_lived() - reserved_long_leases_ >= std::max(unreserved - 1, 1);
}

FairShares::Limit FairShares::LimitOn(const LeaseRecord& record, const Share& share,
                                      int open) const {
  // Pinned sessions may hold the whole long share for hours, so one step can always run beside
  // them. It borrows the connection that is kept for short calls, and LeaseQueue takes that back if
  // it must.
  const bool may_borrow = record.kind == LeaseKind::kStep && leases_.Of(LeaseKind::kStep) == 0;
  const bool is_long = record.kind != LeaseKind::kBrief && !may_borrow;
  if (is_long && LongShareIsTaken(share, open)) return Limit::kLongShare;
  if (const int cap = CapOf(share); cap > 0 && share.leases.all() >= cap) return Limit::kCap;
  const int reserved = config_.callers.reserved_connections;
  if (reserved == 0 || share.leases.all() < share.terms->reserved_connections) return Limit::kNone;
  // As Pool::Capacity does, this leaves short calls one connection after the pool has been shrunk.
  const int unreserved = std::max(config_.pool.max_size - reserved,
                                  is_long ? 1 : long_leases() - reserved_long_leases_ + 1);
  return leases_.all() - reserved_leases_ >= unreserved ? Limit::kReserves : Limit::kNone;
}

std::string FairShares::Describe(Limit limit, const Share& share, int open) const {
  const int reserved = config_.callers.reserved_connections;
  if (limit == Limit::kLongShare) {
    return fmt::format(
        "Streams and transactions hold all {} connections that they may, counting sessions",
        std::min(MaxLongLeases(open), leases_.long_lived()));
  }
  if (limit == Limit::kCap) {
    return fmt::format("This caller holds all {} connections that {} allows", CapOf(share),
                       share.terms->max_connections > 0 ? "its max_connections"
                                                        : "PGKEEL_MAX_CONNECTIONS_PER_CALLER");
  }
  if (limit == Limit::kReserves) {
    return fmt::format("All {} connections that are not reserved for a caller are busy",
                       config_.pool.max_size - reserved);
  }
  return fmt::format("All {} connections are busy", open);
}

int FairShares::SizeForLongWork(int more) const {
  const int wanted = std::min(leases_.long_lived() + more, MaxLongLeases(config_.pool.max_size));
  return more > 0 && wanted > 1 ? wanted + 1 : 0;
}

int FairShares::ReservedFor(const std::string& login) const {
  if (config_.callers.reserved_connections == 0) return 0;
  int reserved = 0;
  for (const auto& [name, terms] : config_.callers.listed)
    reserved += terms->login == login ? terms->reserved_connections : 0;
  return reserved;
}

bool FairShares::IsPastQueueShare(const LeaseRecord& record, const Share& share) const {
  const int half = std::max(config_.pool.max_waiters / 2, 1);
  return (record.kind == LeaseKind::kStream && share.waiters.Of(LeaseKind::kStream) > half) ||
         (CapOf(share) > 0 && share.waiters.all() > half);
}

FairShares::Share& FairShares::Fullest(Share& arrived) const {
  Share* fullest = &arrived;
  for (Share* share : waiting_) {
    if (share->waiters.all() > fullest->waiters.all()) fullest = share;
  }
  return *fullest;
}

}  // namespace pgkeel
