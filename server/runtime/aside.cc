#include "server/runtime/aside.h"

#include "server/runtime/workers.h"

namespace pgkeel {

Task<> RunAside(Loop& loop, const std::function<void()>& work) {
  Wakeup wakeup(loop);
  Workers thread(loop, 1);
  bool done = false;
  const auto finish = [&] {
    done = true;
    wakeup.Notify();
  };
  if (!thread.Start(work, finish)) {
    work();
    co_return;
  }
  while (!done) co_await wakeup.WaitUntil(kNever);
}

}  // namespace pgkeel
