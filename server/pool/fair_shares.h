// Keeps one kind of call, or one caller, from taking the whole pool or the whole queue.
#ifndef PGKEEL_SERVER_POOL_FAIR_SHARES_H_
#define PGKEEL_SERVER_POOL_FAIR_SHARES_H_

#include <algorithm>
#include <array>
#include <map>
#include <string>

#include "server/config/config.h"
#include "server/pool/slot.h"

namespace pgkeel {

class FairShares {
 public:
  explicit FairShares(const Config& config)
      : config_(config.pool), max_caller_leases_(config.access.max_connections_per_caller) {}

  void AddWaiters(const LeaseRecord& record, int count) { Add(record, &Use::waiters, count); }
  void AddLeases(const LeaseRecord& record, int count) { Add(record, &Use::leases, count); }

  // Whether this one may have a connection, if there is one.
  bool HasRoom(const LeaseRecord& record) const;
  std::string DescribeLimit(const LeaseRecord& record) const;  // when it may not
  // Whether, with this one waiting, the queue or its share of it is past the limit.
  bool QueueOverflows(const LeaseRecord& record) const;
  // At most this many waiters could be served if there were connections.
  int Servable() const;

 private:
  struct Use {
    int waiters = 0;
    int leases = 0;
  };

  void Add(const LeaseRecord& record, int Use::* what, int count);
  const Use& OfKind(LeaseKind kind) const { return by_kind_.at(static_cast<std::size_t>(kind)); }
  Use LongLived() const;
  int MaxLongLeases() const { return std::max(config_.max_size - 1, 1); }
  bool IsPastLongShare(const LeaseRecord& record) const;
  Use OfCaller(const LeaseRecord& record) const;

  const PoolConfig& config_;
  int max_caller_leases_;  // zero: no cap
  Use all_;
  std::array<Use, 4> by_kind_;
  std::map<std::string, Use> callers_;  // named ones, while there is a cap
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_FAIR_SHARES_H_
