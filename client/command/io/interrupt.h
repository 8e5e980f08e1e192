// Turns Ctrl-C and SIGTERM into a stop request.
#ifndef PGKEEL_CLIENT_COMMAND_IO_INTERRUPT_H_
#define PGKEEL_CLIENT_COMMAND_IO_INTERRUPT_H_

#include <atomic>
#include <chrono>
#include <csignal>
#include <stop_token>
#include <thread>

namespace pgkeel::command {

// The signal that has come but that the Interrupt has yet to turn into a stop request, or 0.
int PendingSignal();

// Make it before any other thread starts, since it blocks the signals and threads inherit that.
// A second signal ends the process at once, and so does a first that has had no effect after
// `grace`, as when standard output is blocked.
class Interrupt {
 public:
  explicit Interrupt(std::chrono::milliseconds grace);
  Interrupt(const Interrupt&) = delete;
  Interrupt& operator=(const Interrupt&) = delete;
  ~Interrupt();

  std::stop_token token() const { return source_.get_token(); }

  // Ends the process by the signal that came, if one did. A shell stops a loop only for a child
  // that died of SIGINT, not for one that exited.
  void DieIfSignalled() const;

 private:
  void Watch();

  const std::chrono::milliseconds grace_;
  sigset_t signals_{};
  int signal_descriptor_ = -1;
  int quit_descriptor_ = -1;
  std::atomic<int> received_ = 0;
  std::stop_source source_;
  std::thread watcher_;
};

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_IO_INTERRUPT_H_
