// Threads for blocking work that cannot be interrupted, such as a name lookup. Each job has a
// thread of its own, so a stuck one never holds up the next. The destructor waits for them all.
#ifndef PGKEEL_SERVER_RUNTIME_WORKERS_H_
#define PGKEEL_SERVER_RUNTIME_WORKERS_H_

#include <cstddef>
#include <functional>
#include <list>
#include <thread>

#include "server/runtime/loop.h"

namespace pgkeel {

class Workers {
 public:
  Workers(Loop& loop, std::size_t max_threads) : loop_(loop), max_threads_(max_threads) {}

  // Runs `work` on a new thread and then `done` on the loop. False, with neither run, when no
  // thread is to be had.
  bool Start(std::function<void()> work, std::function<void()> done);

 private:
  Loop& loop_;
  std::size_t max_threads_;
  std::list<std::jthread> threads_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_WORKERS_H_
