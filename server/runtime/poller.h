// What the loop asks of Linux: to sleep until a socket is ready, a time has come, a signal has
// arrived or another thread has rung.
//
// A socket stays registered from one wait to the next. Asio registers it again for every wait,
// which with its queue of handlers cost a twentieth of the rate of short statements.
#ifndef PGKEEL_SERVER_RUNTIME_POLLER_H_
#define PGKEEL_SERVER_RUNTIME_POLLER_H_

#include <sys/epoll.h>

#include <array>
#include <cstdint>
#include <span>

#include "server/runtime/clock.h"

namespace pgkeel {

class Poller {
 public:
  Poller();
  Poller(const Poller&) = delete;
  Poller& operator=(const Poller&) = delete;
  ~Poller();

  // Changes which of EPOLLIN and EPOLLOUT are reported, for as long as they hold. With either come
  // EPOLLERR and EPOLLHUP. False if the kernel has no room for another socket.
  bool Watch(int socket, std::uint32_t before, std::uint32_t events, void* tag) const;

  // It may return early. Only the events of sockets have a tag. They last until the next call.
  std::span<const epoll_event> Wait(TimePoint until);
  // Ends the current Wait, or else the next. Safe on any thread.
  void Ring() const;

  // From now on the signal rings this poller, and is counted.
  void Catch(int signal) const;
  static int TakeCount(int signal);

 private:
  int epoll_;
  int bell_;
  int timer_;
  TimePoint timer_set_for_ = kLongAgo;
  std::array<epoll_event, 128> events_{};
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_POLLER_H_
