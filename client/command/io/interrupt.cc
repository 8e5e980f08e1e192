#include "client/command/io/interrupt.h"

#include <poll.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include <array>
#include <cerrno>

namespace pgkeel::command {

int PendingSignal() {
  sigset_t pending;
  sigpending(&pending);
  if (sigismember(&pending, SIGINT) == 1) return SIGINT;
  return sigismember(&pending, SIGTERM) == 1 ? SIGTERM : 0;
}

Interrupt::Interrupt(std::chrono::milliseconds grace) : grace_(grace) {
  sigemptyset(&signals_);
  for (const int signal : {SIGINT, SIGTERM}) {
    struct sigaction action = {};
    sigaction(signal, nullptr, &action);
    if (action.sa_handler != SIG_IGN) sigaddset(&signals_, signal);  // as for a background job
  }
  signal_descriptor_ = signalfd(-1, &signals_, SFD_CLOEXEC);
  quit_descriptor_ = eventfd(0, EFD_CLOEXEC);
  // Without them a signal simply ends the process, which also cancels its call.
  if (signal_descriptor_ < 0 || quit_descriptor_ < 0) return;
  pthread_sigmask(SIG_BLOCK, &signals_, nullptr);
  watcher_ = std::thread([this] { Watch(); });
}

Interrupt::~Interrupt() {
  if (watcher_.joinable()) {
    eventfd_write(quit_descriptor_, 1);
    watcher_.join();
    pthread_sigmask(SIG_UNBLOCK, &signals_, nullptr);
  }
  if (signal_descriptor_ >= 0) close(signal_descriptor_);
  if (quit_descriptor_ >= 0) close(quit_descriptor_);
}

void Interrupt::DieIfSignalled() const {
  if (received_ == 0) return;
  pthread_sigmask(SIG_UNBLOCK, &signals_, nullptr);
  static_cast<void>(raise(received_));
  _exit(128 + received_);  // a container's first process is immune to its own signals
}

void Interrupt::Watch() {
  std::array<pollfd, 2> watched = {
      {{.fd = quit_descriptor_, .events = POLLIN}, {.fd = signal_descriptor_, .events = POLLIN}}};
  while (true) {
    const int ready = poll(watched.data(), watched.size(),
                           received_ == 0 ? -1 : static_cast<int>(grace_.count()));
    if (ready < 0 && errno == EINTR) continue;
    if (ready < 0 || watched[0].revents != 0) return;
    DieIfSignalled();
    // The stop comes before the signal is taken, so that one or the other is always to be seen.
    received_ = PendingSignal();
    if (received_ == 0) continue;
    source_.request_stop();
    signalfd_siginfo taken{};
    while (read(signal_descriptor_, &taken, sizeof taken) < 0 && errno == EINTR) {
    }
  }
}

}  // namespace pgkeel::command
