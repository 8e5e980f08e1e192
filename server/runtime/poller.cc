#include "server/runtime/poller.h"

#include <sys/eventfd.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <csignal>

#include "server/runtime/require.h"

namespace pgkeel {
namespace {

// NOLINTBEGIN(cppcoreguidelines-avoid-non-const-global-variables): a handler has no other context
constinit std::atomic<int> bell_for_signals = -1;
constinit std::array<std::atomic<int>, NSIG> signal_counts{};
// NOLINTEND(cppcoreguidelines-avoid-non-const-global-variables)

void CountSignal(int signal) {
  const int interrupted_errno = errno;
  ++signal_counts[signal];
  eventfd_write(bell_for_signals, 1);
  errno = interrupted_errno;
}

}  // namespace

Poller::Poller()
    : epoll_(epoll_create1(EPOLL_CLOEXEC)),
      bell_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)),
      timer_(timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK)) {
  // Each ring is then reported once, without being read.
  constexpr std::uint32_t kOnce = EPOLLIN | EPOLLET;
  Require(Watch(bell_, 0, kOnce, nullptr) && Watch(timer_, 0, kOnce, nullptr),
          "the process has three descriptors for its event loop");
}

Poller::~Poller() {
  int own = bell_;
  bell_for_signals.compare_exchange_strong(own, -1);
  for (const int descriptor : {timer_, bell_, epoll_}) close(descriptor);
}

bool Poller::Watch(int socket, std::uint32_t before, std::uint32_t events, void* tag) const {
  if (events == before) return true;
  epoll_event wanted{.events = events, .data = {.ptr = tag}};
  const int change = before == 0 ? EPOLL_CTL_ADD : EPOLL_CTL_MOD;
  return epoll_ctl(epoll_, events == 0 ? EPOLL_CTL_DEL : change, socket, &wanted) == 0;
}

std::span<const epoll_event> Poller::Wait(TimePoint until) {
  const TimePoint now = Clock::now();
  const bool sleeps = until > now;
  // A timer that will ring too early is left as it is, since most waits end before it.
  if (sleeps && until != kNever && (until < timer_set_for_ || timer_set_for_ <= now)) {
    using namespace std::chrono_literals;
    timer_set_for_ = until;
    const auto time = until.time_since_epoch();
    const itimerspec once{.it_value = {.tv_sec = time / 1s, .tv_nsec = time % 1s / 1ns}};
    timerfd_settime(timer_, TFD_TIMER_ABSTIME, &once, nullptr);
  }
  const int count =
      epoll_wait(epoll_, events_.data(), static_cast<int>(events_.size()), sleeps ? -1 : 0);
  return std::span(events_).first(std::max(count, 0));
}

void Poller::Ring() const { eventfd_write(bell_, 1); }

void Poller::Catch(int signal) const {
  bell_for_signals = bell_;
  struct sigaction action{};
  action.sa_handler = CountSignal;
  action.sa_flags = SA_RESTART;
  sigaction(signal, &action, nullptr);
}

int Poller::TakeCount(int signal) {
  std::atomic<int>& count = signal_counts.at(signal);
  return count == 0 ? 0 : count.exchange(0);
}

}  // namespace pgkeel
