#include "server/runtime/workers.h"

#include <system_error>
#include <utility>

namespace pgkeel {

bool Workers::Start(std::function<void()> work, std::function<void()> done) {
  if (threads_.size() >= max_threads_) return false;
  const auto thread = threads_.emplace(threads_.end());
  try {
    *thread = std::jthread([this, thread, work = std::move(work), done = std::move(done)] {
      work();
      loop_.Post([this, thread, done] {
        threads_.erase(thread);
        done();
      });
    });
  } catch (const std::system_error&) {
    threads_.erase(thread);
    return false;
  }
  return true;
}

}  // namespace pgkeel
