// The event loop, and the two ways to wait on it. Only Loop::Post may be called from another
// thread.
#ifndef PGKEEL_SERVER_RUNTIME_LOOP_H_
#define PGKEEL_SERVER_RUNTIME_LOOP_H_

#include <coroutine>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>

#include "server/runtime/clock.h"
#include "server/runtime/task.h"

namespace pgkeel {

class Loop {
 public:
  enum class Time : std::uint8_t {
    kReal,
    kSimulated,  // it stands still while anything can run, and then jumps to the next wait's end
  };

  explicit Loop(Time time = Time::kReal);
  ~Loop();

  // The time by which every Wakeup of this loop waits.
  TimePoint Now() const { return simulated_now_ ? *simulated_now_ : Clock::now(); }

  // Runs `main`, and returns when it and every spawned task have finished.
  void Run(Task<> main);

  // Starts `task` once the current coroutine or callback has yielded. The loop owns it.
  void Spawn(Task<> task);

  void Post(std::function<void()> callback);

  struct [[nodiscard]] Yielding : std::suspend_always {
    void await_suspend(std::coroutine_handle<> waiter) const { loop.Post(waiter); }
    Loop& loop;
  };
  // Lets whatever is ready run first, and whatever the sockets have brought meanwhile.
  Yielding Yield() { return {{}, *this}; }

  // After Run: runs the callbacks that were posted too late for it.
  void RunLeftovers();

  // Calls `callback` on the loop for each SIGTERM and SIGINT.
  void OnStopSignal(std::function<void()> callback);
  // After that: calls `callback` for each SIGHUP.
  void OnHangUp(std::function<void()> callback);

 private:
  friend class Wakeup;
  friend class SocketWatch;
  struct State;

  void JumpToNextAlarm();

  std::unique_ptr<State> state_;
  std::optional<TimePoint> simulated_now_;
};

// A condition variable for one coroutine: any number of sources notify it, and the coroutine
// looks again at whatever it is waiting for. It may wake for no reason.
class Wakeup {
  struct State;

 public:
  class [[nodiscard]] Awaiter {
   public:
    Awaiter(Wakeup& wakeup, TimePoint time) : wakeup_(wakeup), time_(time) {}
    bool await_ready() const;
    void await_suspend(std::coroutine_handle<> waiter);
    void await_resume();

   private:
    Wakeup& wakeup_;
    TimePoint time_;
  };

  explicit Wakeup(Loop& loop);
  Wakeup(const Wakeup&) = delete;
  Wakeup& operator=(const Wakeup&) = delete;
  ~Wakeup();

  // Ends the current wait or, without one, the next. Never resumes the waiter in place.
  void Notify();

  // Notifies, unless the current wait ends by `time` anyway.
  void NotifyBy(TimePoint time);

  // A time in the past still lets the loop serve others first.
  Awaiter WaitUntil(TimePoint time) { return {*this, time}; }

 private:
  std::shared_ptr<State> state_;  // shared with the timer's pending handler
};

// Reports when a socket is ready. It watches a duplicate of the descriptor, because libpq closes
// its own whenever it likes and the number may then be reused.
class SocketWatch {
 public:
  enum class Event : std::uint8_t { kReadable, kWritable, kEndOfTurn };

  // Null when the process has run out of descriptors. `ready` is never called after destruction.
  static std::unique_ptr<SocketWatch> Create(Loop& loop, int socket,
                                             std::function<void(Event)> ready);
  SocketWatch(const SocketWatch&) = delete;
  SocketWatch& operator=(const SocketWatch&) = delete;
  ~SocketWatch();

  // Asks for one call of `ready`. Asking again before it comes changes nothing. A turn ends when
  // the loop has dealt with all that is ready now.
  void Await(Event event);

  int socket() const;

 private:
  struct State;
  explicit SocketWatch(std::shared_ptr<State> state);

  std::shared_ptr<State> state_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_LOOP_H_
