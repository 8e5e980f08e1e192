// Keeps one kind of call, or one caller, from taking the whole pool or the whole queue.
#ifndef PGKEEL_SERVER_POOL_FAIR_SHARES_H_
#define PGKEEL_SERVER_POOL_FAIR_SHARES_H_

#include <algorithm>
#include <array>
#include <map>
#include <string>

#include "server/config/config.h"
#include "server/pool/pool.h"
#include "server/pool/slot.h"

namespace pgkeel {

class FairShares {
 public:
  FairShares(const Config& config, const Pool& pool)
      : config_(config.pool),
        pool_(pool),
        max_caller_leases_(config.access.max_connections_per_caller) {}

  void AddWaiters(const LeaseRecord& record, int count) { Add(record, &Use::waiters, count); }
  void AddLeases(const LeaseRecord& record, int count);

  // Whether this one may have a connection, if there is one.
  bool HasRoom(const LeaseRecord& record) const;
  std::string DescribeLimit(const LeaseRecord& record) const;  // when it may not
  // Whether long work holds all the connections that it may.
  bool LongShareIsTaken() const { return long_leases() >= MaxLongLeases(pool_.size()); }

  // With this one waiting: whether it is past its own share of the queue.
  bool IsPastQueueShare(const LeaseRecord& record) const;
  // Whether a full queue should turn away a waiter like `other` rather than `arrived`.
  bool Crowds(const LeaseRecord& other, const LeaseRecord& arrived) const;

  // At most this many waiters could be served if there were connections.
  int Servable() const;
  // Those of streams, transactions and sessions, apart from a borrowed one.
  int long_leases() const { return LongLived().leases - borrowed_; }
  // The size at which the long work that waits could be served, with a connection to spare.
  int SizeForLongWork() const;

 private:
  struct Use {
    int waiters = 0;
    int leases = 0;
  };

  void Add(const LeaseRecord& record, int Use::* what, int count);
  const Use& OfKind(LeaseKind kind) const { return by_kind_.at(static_cast<std::size_t>(kind)); }
  Use LongLived() const;
  // All but one of the `open` connections. Counting from POOL_MAX_SIZE alone would let long work
  // take them all where the database allows fewer.
  int MaxLongLeases(int open) const { return std::max(std::min(open, config_.max_size) - 1, 1); }
  bool MayBorrow() const { return OfKind(LeaseKind::kStep).leases == 0; }
  int WaitingToBorrow() const {
    return MayBorrow() && OfKind(LeaseKind::kStep).waiters > 0 ? 1 : 0;
  }
  bool IsPastLongShare(const LeaseRecord& record) const;
  Use OfCaller(const LeaseRecord& record) const;

  const PoolConfig& config_;
  const Pool& pool_;
  int max_caller_leases_;  // zero: no cap
  Use all_;
  std::array<Use, 4> by_kind_;
  int borrowed_ = 0;
  std::map<std::string, Use> callers_;  // named ones, while there is a cap
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_FAIR_SHARES_H_
