// Keeps one kind of call, or one caller, from taking the whole pool or the whole queue, and says
// whose turn it is.
#ifndef PGKEEL_SERVER_POOL_FAIR_SHARES_H_
#define PGKEEL_SERVER_POOL_FAIR_SHARES_H_

#include <algorithm>
#include <array>
#include <cstdint>
#include <list>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "server/config/config.h"
#include "server/pool/slot.h"

namespace pgkeel {

// Waiters or leases, of each kind.
class KindCounts {
 public:
  void Add(LeaseKind kind, int count) {
    counts_.at(static_cast<std::size_t>(kind)) += count;
    all_ += count;
  }
  int Of(LeaseKind kind) const { return counts_.at(static_cast<std::size_t>(kind)); }
  int all() const { return all_; }
  int long_lived() const { return all_ - Of(LeaseKind::kBrief); }

 private:
  std::array<int, 4> counts_{};
  int all_ = 0;
};

struct Waiter;

class FairShares {
 public:
  using Seconds = std::chrono::duration<double>;

  // That of one caller, or of pgkeel's own work.
  struct Share {
    // The time for which it has held connections, over its weight. The least is served first.
    Seconds HeldAt(TimePoint now) const {
      return held + Seconds(now - counted_at) * leases.all() / terms->weight;
    }

    std::optional<std::string> caller;
    SharedTerms terms;
    std::list<Waiter*> line;  // in order of arrival
    KindCounts waiters;
    KindCounts leases;
    Seconds held{};  // up to `counted_at`
    TimePoint counted_at;
    TimePoint granted_at = kLongAgo;
  };

  // What keeps a waiter from a connection, even if one is idle.
  enum class Limit : std::uint8_t { kNone, kLongShare, kCap, kReserves };

  explicit FairShares(const Config& config) : config_(config) {}

  // It stays where it is for as long as it has waiters or leases.
  Share& Of(const Origin& origin);
  Seconds HeldBy(const Origin& origin, TimePoint now) const;
  void Reconfigure(TimePoint now);

  void AddWaiters(const LeaseRecord& record, int count, TimePoint now);
  void AddLeases(const LeaseRecord& record, int count, TimePoint now);

  // Those with waiters, in the order in which to serve them.
  std::vector<Share*> InOrder(TimePoint now);
  // No share that could have been served has held less than this one.
  void NoteFirstInLine(const Share& share, TimePoint now) {
    floor_ = std::max(floor_, share.HeldAt(now));
  }

  // With `open` connections in the pool.
  Limit LimitOn(const LeaseRecord& record, const Share& share, int open) const;
  std::string Describe(Limit limit, const Share& share, int open) const;
  // Whether long work holds all the connections that this share may have for it.
  bool LongShareIsTaken(const Share& share, int open) const;
  // Those of streams, transactions and sessions, apart from a borrowed one.
  int long_leases() const { return leases_.long_lived() - borrowed_; }
  // The size at which this many `more` long leases would leave a connection to spare.
  int SizeForLongWork(int more) const;
  // Of the callers that have this login.
  int ReservedFor(const std::string& login) const;

  // With this one waiting: whether it is past its own share of the queue.
  bool IsPastQueueShare(const LeaseRecord& record, const Share& share) const;
  // The share with the most waiters, which is `arrived` unless another has more.
  Share& Fullest(Share& arrived) const;

 private:
  int CapOf(const Share& share) const {
    return config_.CapOf(share.caller.value_or(""), *share.terms);
  }
  // All but one of the `open` connections. Counting from POOL_MAX_SIZE alone would let long work
  // take them all where the database allows fewer.
  int MaxLongLeases(int open) const {
    return std::max(std::min(open, config_.pool.max_size) - 1, 1);
  }
  void CountReserve(const Share& share, int sign);

  const Config& config_;
  std::map<std::optional<std::string>, Share> shares_;
  std::vector<Share*> waiting_;
  Seconds floor_{};
  KindCounts leases_;
  int borrowed_ = 0;
  // Those that are within their callers' reserves.
  int reserved_leases_ = 0;
  int reserved_long_leases_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_FAIR_SHARES_H_
