// The pool's rounds: removes dead and worn connections, and reports leaks and a stuck queue. It
// sleeps until the next of these is due.
#ifndef PGKEEL_SERVER_POOL_KEEPER_H_
#define PGKEEL_SERVER_POOL_KEEPER_H_

#include "server/pool/pool.h"

namespace pgkeel {

class Keeper {
 public:
  Keeper(const PoolConfig& config, Pool& pool, Board& board, Log& log)
      : config_(config), pool_(pool), board_(board), log_(log) {}

  Task<> Run();
  void Stop();

  // Does what is due at `now`, and returns when more will be.
  TimePoint Advance(TimePoint now);

 private:
  TimePoint RecycleIdle(TimePoint now);
  TimePoint WatchLoan(const SlotPtr& slot, TimePoint now);
  TimePoint WatchQueue(TimePoint now);

  const PoolConfig& config_;
  Pool& pool_;
  Board& board_;
  Log& log_;
  bool stopped_ = false;
  TimePoint queue_warned_at_ = kLongAgo;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_KEEPER_H_
