#include "server/runtime/loop.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <utility>

#include "server/runtime/require.h"
#include "server/runtime/spare_blocks.h"
#include "server/runtime/write_runs.h"

namespace pgkeel {
namespace {

// A coroutine that frees itself when it ends.
struct Root {
  struct promise_type {
    Root get_return_object() { return {std::coroutine_handle<promise_type>::from_promise(*this)}; }
    std::suspend_always initial_suspend() noexcept { return {}; }
    std::suspend_never final_suspend() noexcept { return {}; }
    void return_void() {}
    void unhandled_exception() noexcept { std::terminate(); }
  };
  std::coroutine_handle<> handle;
};

Root RunCounted(Task<> task, int* live_tasks) {
  co_await task;
  --*live_tasks;
}

}  // namespace

struct SocketWatch::State : std::enable_shared_from_this<State> {
  State(Loop& owner, int duplicate, std::function<void(Event)> callback)
      : loop(owner), socket(duplicate), ready(std::move(callback)) {}

  bool& awaits(Event event) { return awaited.at(static_cast<std::size_t>(event)); }

  bool Register(std::uint32_t events) {
    if (!loop.poller_.Watch(socket, registered, events, this)) return false;
    registered = events;
    return true;
  }

  void Report(Event event) {
    if (std::exchange(awaits(event), false)) ready(event);
  }

  // A socket is nearly always awaited again before it is next ready. So the kernel is told that it
  // is not only once it reports something that nobody wants.
  void Take(std::uint32_t events) {
    if (socket < 0) return;
    const std::uint32_t wanted =
        (awaits(Event::kReadable) ? EPOLLIN : 0U) | (awaits(Event::kWritable) ? EPOLLOUT : 0U);
    if ((events & (EPOLLERR | EPOLLHUP)) != 0) events = EPOLLIN | EPOLLOUT;
    if ((events & ~wanted) != 0) Register(registered & wanted);
    if ((events & EPOLLOUT) != 0) Report(Event::kWritable);
    if ((events & EPOLLIN) != 0) Report(Event::kReadable);
  }

  Loop& loop;
  int socket;  // -1 once the watch has ended
  std::function<void(Event)> ready;
  std::array<bool, 3> awaited{};  // by Event
  std::uint32_t registered = 0;
};

Loop::Loop(Time time) {
  if (time == Time::kSimulated) simulated_now_ = Clock::now();
}

void Loop::Run(Task<> main) {
  SpareBlocks spares;
  WriteRuns writes;
  Spawn(std::move(main));
  ResumeReady();
  while (live_tasks_ > 0) {
    writes.EndTurn();
    // Whatever had arrived by an alarm's time is seen before it rings, however late the loop is.
    const TimePoint began = Now();
    ServeSockets(simulated_now_ ? kNever : spares.Expire(began));
    ServeSignals();
    RunPosted();
    RingAlarms(began);
  }
}

void Loop::ResumeReady() {
  while (!ready_.empty()) {
    const std::coroutine_handle<> next = ready_.front();
    ready_.pop_front();
    next.resume();
  }
}

TimePoint Loop::BeginSleep(TimePoint until) {
  const std::lock_guard lock(mutex_);
  sleeping_ = posted_.empty();
  return sleeping_ ? until : kLongAgo;
}

void Loop::ServeSockets(TimePoint until) {
  until = BeginSleep(alarms_.empty() ? until : std::min(until, alarms_.begin()->first));
  if (simulated_now_) {
    Require(until != kNever, "in simulated time, some task waits for a time");
    simulated_now_ = std::max(Now(), until);
    return;
  }
  const std::span<const epoll_event> events = poller_.Wait(until);
  if (until != kLongAgo) {
    const std::lock_guard lock(mutex_);
    sleeping_ = false;
  }
  // Serving one socket may end the watch on another.
  std::vector<std::pair<std::shared_ptr<SocketWatch::State>, std::uint32_t>> sockets;
  sockets.reserve(events.size());
  for (const epoll_event& event : events) {
    if (auto* watch = static_cast<SocketWatch::State*>(event.data.ptr))
      sockets.emplace_back(watch->shared_from_this(), std::uint32_t{event.events});
  }
  for (const auto& [watch, happened] : sockets) {
    watch->Take(happened);
    ResumeReady();
  }
}

void Loop::ServeSignals() {
  for (const auto& [signal, callback] : on_signal_) {
    for (int count = Poller::TakeCount(signal); count > 0; --count) {
      callback();
      ResumeReady();
    }
  }
}

// None is resumed meanwhile, so one that waits again for a time in the past lets others go first.
void Loop::RingAlarms(TimePoint due_by) {
  while (!alarms_.empty() && alarms_.begin()->first <= due_by) {
    Wakeup& wakeup = *alarms_.begin()->second;
    wakeup.Disarm();
    wakeup.Notify();
  }
  ResumeReady();
}

Loop::Callbacks Loop::TakePosted() {
  Callbacks callbacks;
  const std::lock_guard lock(mutex_);
  callbacks.reserve(posted_.size());
  callbacks.swap(posted_);
  return callbacks;
}

// What these post waits for the next turn.
void Loop::RunPosted() {
  for (std::function<void()>& callback : TakePosted()) {
    std::exchange(callback, nullptr)();
    ResumeReady();
  }
}

void Loop::RunLeftovers() {
  for (Callbacks callbacks; !(callbacks = TakePosted()).empty();) {
    for (const std::function<void()>& callback : callbacks) callback();
  }
}

void Loop::Spawn(Task<> task) {
  ++live_tasks_;
  ready_.push_back(RunCounted(std::move(task), &live_tasks_).handle);
}

void Loop::Post(std::function<void()> callback) {
  std::unique_lock lock(mutex_);
  posted_.push_back(std::move(callback));
  const bool rings = std::exchange(sleeping_, false);
  lock.unlock();
  if (rings) poller_.Ring();
}

void Loop::OnStopSignal(std::function<void()> callback) {
  on_signal_[SIGTERM] = on_signal_[SIGINT] = std::move(callback);
  poller_.Catch(SIGTERM);
  poller_.Catch(SIGINT);
}

void Loop::OnHangUp(std::function<void()> callback) {
  on_signal_[SIGHUP] = std::move(callback);
  poller_.Catch(SIGHUP);
}

void Wakeup::Disarm() {
  if (std::exchange(armed_for_, kNever) != kNever) loop_.alarms_.erase(alarm_);
}

void Wakeup::Notify() {
  notified_ = true;
  if (waiter_) loop_.ready_.push_back(std::exchange(waiter_, nullptr));
}

void Wakeup::NotifyBy(TimePoint time) {
  if (time < armed_for_) Notify();
}

void Wakeup::Awaiter::await_suspend(std::coroutine_handle<> waiter) {
  Require(!wakeup_.waiter_, "one coroutine waits on a Wakeup at a time");
  wakeup_.waiter_ = waiter;
  if (time_ >= wakeup_.armed_for_) return;  // waking early is allowed, and cheaper than rearming
  wakeup_.Disarm();
  wakeup_.armed_for_ = time_;
  wakeup_.alarm_ = wakeup_.loop_.alarms_.emplace(time_, &wakeup_);
}

std::unique_ptr<SocketWatch> SocketWatch::Create(Loop& loop, int socket,
                                                 std::function<void(Event)> ready) {
  const int duplicate = fcntl(socket, F_DUPFD_CLOEXEC, 0);
  if (duplicate < 0) return nullptr;
  fcntl(duplicate, F_SETFL, fcntl(duplicate, F_GETFL) | O_NONBLOCK);
  return std::unique_ptr<SocketWatch>(
      new SocketWatch(std::make_shared<State>(loop, duplicate, std::move(ready))));
}

SocketWatch::SocketWatch(std::shared_ptr<State> state) : state_(std::move(state)) {}

// Closing a duplicate would not end its registration.
SocketWatch::~SocketWatch() {
  state_->Register(0);
  state_->awaited = {};
  close(std::exchange(state_->socket, -1));
}

void SocketWatch::Await(Event event) {
  if (std::exchange(state_->awaits(event), true)) return;
  if (event != Event::kEndOfTurn) {
    if (state_->Register(state_->registered | (event == Event::kReadable ? EPOLLIN : EPOLLOUT)))
      return;
    // A socket that cannot be watched is as good as lost, and its user must find it so.
    shutdown(state_->socket, SHUT_RDWR);
  }
  state_->loop.Post([state = state_, event] { state->Report(event); });
}

int SocketWatch::socket() const { return state_->socket; }

}  // namespace pgkeel
