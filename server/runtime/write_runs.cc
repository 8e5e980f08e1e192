#include "server/runtime/write_runs.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <iterator>
#include <utility>

namespace pgkeel {
namespace {

// NOLINTNEXTLINE(cppcoreguidelines-avoid-non-const-global-variables): a hook has no other context
constinit thread_local WriteRuns* threads_runs = nullptr;

}  // namespace

WriteRuns::WriteRuns() { threads_runs = this; }

WriteRuns::~WriteRuns() {
  EndTurn();
  threads_runs = nullptr;
}

int WriteRuns::FlagsFor(int socket) {
  if (threads_runs == nullptr) return 0;
  Run& run = threads_runs->runs_[socket];
  run.held_back |= ++run.writes > 1;
  return run.held_back ? MSG_MORE : 0;
}

// Setting this option again sends what is held back. That does no harm to whatever has taken the
// number of a socket that has been closed.
void WriteRuns::EndTurn() {
  constexpr int kOn = 1;
  for (auto next = runs_.begin(); next != runs_.end();) {
    auto& [socket, run] = *next;
    if (run.held_back && run.writes > 0)
      setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &kOn, sizeof(kOn));
    next = std::exchange(run.writes, 0) > 1 ? std::next(next) : runs_.erase(next);
  }
}

}  // namespace pgkeel
