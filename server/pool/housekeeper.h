// The pool's rounds: removes dead and worn connections, and reports leaks and a stuck queue. It
// sleeps until the next of these is due.
#ifndef PGKEEL_SERVER_POOL_HOUSEKEEPER_H_
#define PGKEEL_SERVER_POOL_HOUSEKEEPER_H_

#include "server/pool/lease_queue.h"

namespace pgkeel {

class Housekeeper {
 public:
  Housekeeper(const PoolConfig& config, Pool& pool, LeaseQueue& queue, SharedStats& stats, Log& log)
      : config_(config), pool_(pool), queue_(queue), stats_(stats), log_(log) {}

  Task<> Run();
  void Stop();

  // Does what is due at `now`, and returns when more will be.
  TimePoint Advance(TimePoint now);

 private:
  TimePoint RecycleIdle(TimePoint now);
  TimePoint WatchLease(const SlotPtr& slot, TimePoint now);
  TimePoint WatchQueue(TimePoint now);

  const PoolConfig& config_;
  Pool& pool_;
  LeaseQueue& queue_;
  SharedStats& stats_;
  Log& log_;
  bool stopped_ = false;
  TimePoint queue_warned_at_ = kLongAgo;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_HOUSEKEEPER_H_
