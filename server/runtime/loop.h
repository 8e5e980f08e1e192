// The event loop, and the two ways to wait on it. Only Loop::Post may be called from another
// thread.
#ifndef PGKEEL_SERVER_RUNTIME_LOOP_H_
#define PGKEEL_SERVER_RUNTIME_LOOP_H_

#include <coroutine>
#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "server/runtime/clock.h"
#include "server/runtime/poller.h"
#include "server/runtime/task.h"

namespace pgkeel {

class Wakeup;

class Loop {
 public:
  enum class Time : std::uint8_t {
    kReal,
    kSimulated,  // it stands still while anything can run, and then jumps to the next wait's end
  };

  explicit Loop(Time time = Time::kReal);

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
  // Calls `callback` for each SIGHUP.
  void OnHangUp(std::function<void()> callback);

 private:
  friend class Wakeup;
  friend class SocketWatch;
  using Alarms = std::multimap<TimePoint, Wakeup*>;
  using Callbacks = std::vector<std::function<void()>>;

  void ResumeReady();
  // These make up a turn, in this order.
  void ServeSockets(TimePoint until);
  void ServeSignals();
  void RunPosted();
  void RingAlarms(TimePoint due_by);

  // Returns `until`, or a time in the past if something has been posted.
  TimePoint BeginSleep(TimePoint until);
  Callbacks TakePosted();

  Poller poller_;
  std::optional<TimePoint> simulated_now_;
  std::deque<std::coroutine_handle<>> ready_;
  int live_tasks_ = 0;
  Alarms alarms_;
  std::map<int, std::function<void()>> on_signal_;
  std::mutex mutex_;  // for these two
  bool sleeping_ = false;
  Callbacks posted_;
};

// A condition variable for one coroutine: any number of sources notify it, and the coroutine
// looks again at whatever it is waiting for. It may wake for no reason.
class Wakeup {
 public:
  class [[nodiscard]] Awaiter {
   public:
    Awaiter(Wakeup& wakeup, TimePoint time) : wakeup_(wakeup), time_(time) {}
    bool await_ready() const { return wakeup_.notified_; }
    void await_suspend(std::coroutine_handle<> waiter);
    void await_resume() { wakeup_.notified_ = false; }

   private:
    Wakeup& wakeup_;
    TimePoint time_;
  };

  explicit Wakeup(Loop& loop) : loop_(loop) {}
  Wakeup(const Wakeup&) = delete;
  Wakeup& operator=(const Wakeup&) = delete;
  ~Wakeup() { Disarm(); }

  // Ends the current wait or, without one, the next. Never resumes the waiter in place.
  void Notify();

  // Notifies, unless the current wait ends by `time` anyway.
  void NotifyBy(TimePoint time);

  // A time in the past still lets the loop serve others first.
  Awaiter WaitUntil(TimePoint time) { return {*this, time}; }

 private:
  friend class Loop;

  void Disarm();

  Loop& loop_;
  TimePoint armed_for_ = kNever;
  Loop::Alarms::iterator alarm_;  // while it is armed
  std::coroutine_handle<> waiter_;
  bool notified_ = false;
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
  friend class Loop;
  struct State;
  explicit SocketWatch(std::shared_ptr<State> state);

  std::shared_ptr<State> state_;  // shared with the turn that reports on it
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_LOOP_H_
