// For a computation that cannot be cut into slices, and would hold the loop for too long.
#ifndef PGKEEL_SERVER_RUNTIME_ASIDE_H_
#define PGKEEL_SERVER_RUNTIME_ASIDE_H_

#include <functional>

#include "server/runtime/loop.h"

namespace pgkeel {

// Runs `work` on a thread of its own or, if none is to be had, in place. It always waits for the
// end, so `work` may use what the waiting coroutine owns, but nothing else of the loop's.
Task<> RunAside(Loop& loop, const std::function<void()>& work);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_ASIDE_H_
