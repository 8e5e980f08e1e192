#include "server/runtime/loop.h"

#include <fcntl.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <deque>
#include <map>
#include <utility>

#include "asio/executor_work_guard.hpp"
#include "asio/io_context.hpp"
#include "asio/posix/stream_descriptor.hpp"
#include "asio/post.hpp"
#include "asio/signal_set.hpp"
#include "asio/steady_timer.hpp"
#include "server/runtime/require.h"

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

struct Loop::State {
  void AwaitSignal() {
    signals.async_wait([this](std::error_code error, int signal) {
      if (error) return;
      (signal == SIGHUP ? on_hang_up : on_signal)();
      AwaitSignal();
    });
  }

  asio::io_context io{1};
  asio::signal_set signals{io};
  std::function<void()> on_signal;
  std::function<void()> on_hang_up;
  // Coroutines to resume. Posting each to Asio would cost a system call for every hand-over.
  std::deque<std::coroutine_handle<>> ready;
  int live_tasks = 0;
  bool simulated = false;
  std::multimap<TimePoint, std::function<void()>> alarms;  // in place of timers, if so
};

Loop::Loop(Time time) : state_(std::make_unique<State>()) {
  state_->simulated = time == Time::kSimulated;
  if (state_->simulated) simulated_now_ = Clock::now();
}

Loop::~Loop() = default;

void Loop::Run(Task<> main) {
  const auto work = asio::make_work_guard(state_->io);
  Spawn(std::move(main));
  while (true) {
    while (!state_->ready.empty()) {
      const std::coroutine_handle<> next = state_->ready.front();
      state_->ready.pop_front();
      next.resume();
    }
    if (state_->live_tasks == 0) return;
    if (!state_->simulated) {
      state_->io.run_one();
    } else if (state_->io.poll_one() == 0) {
      JumpToNextAlarm();
    }
  }
}

void Loop::JumpToNextAlarm() {
  Require(!state_->alarms.empty(), "in simulated time, some task waits for a time");
  const auto alarm = state_->alarms.extract(state_->alarms.begin());
  simulated_now_ = std::max(Now(), alarm.key());
  alarm.mapped()();
}

void Loop::RunLeftovers() {
  state_->io.restart();
  state_->io.poll();
}

void Loop::Spawn(Task<> task) {
  ++state_->live_tasks;
  state_->ready.push_back(RunCounted(std::move(task), &state_->live_tasks).handle);
}

void Loop::Post(std::function<void()> callback) { asio::post(state_->io, std::move(callback)); }

void Loop::OnStopSignal(std::function<void()> callback) {
  state_->on_signal = std::move(callback);
  state_->signals.add(SIGTERM);
  state_->signals.add(SIGINT);
  state_->AwaitSignal();
}

void Loop::OnHangUp(std::function<void()> callback) {
  state_->on_hang_up = std::move(callback);
  state_->signals.add(SIGHUP);
}

struct Wakeup::State {
  explicit State(Loop::State& owner) : loop(owner), timer(owner.io) {}

  void Notify() {
    notified = true;
    if (waiter) loop.ready.push_back(std::exchange(waiter, nullptr));
  }

  Loop::State& loop;
  asio::steady_timer timer;
  TimePoint armed_for = kNever;
  std::coroutine_handle<> waiter;
  bool notified = false;
};

Wakeup::Wakeup(Loop& loop) : state_(std::make_shared<State>(*loop.state_)) {}

// NOLINTNEXTLINE(bugprone-exception-escape): cancelling a timer has no way to fail
Wakeup::~Wakeup() {
  if (state_->armed_for != kNever) state_->timer.cancel();
}

void Wakeup::Notify() { state_->Notify(); }

void Wakeup::NotifyBy(TimePoint time) {
  if (time < state_->armed_for) Notify();
}

bool Wakeup::Awaiter::await_ready() const { return wakeup_.state_->notified; }

void Wakeup::Awaiter::await_suspend(std::coroutine_handle<> waiter) {
  State& state = *wakeup_.state_;
  Require(!state.waiter, "one coroutine waits on a Wakeup at a time");
  state.waiter = waiter;
  if (time_ >= state.armed_for) return;  // waking early is allowed, and cheaper than rearming
  state.armed_for = time_;
  auto ring = [shared = wakeup_.state_, time = time_](std::error_code error = {}) {
    if (error) return;
    if (shared->armed_for == time) shared->armed_for = kNever;
    shared->Notify();
  };
  if (state.loop.simulated) {
    state.loop.alarms.emplace(time_, std::move(ring));
    return;
  }
  state.timer.expires_at(time_);
  state.timer.async_wait(std::move(ring));
}

void Wakeup::Awaiter::await_resume() { wakeup_.state_->notified = false; }

struct SocketWatch::State {
  explicit State(asio::io_context& io) : loop(io), descriptor(io) {}

  asio::io_context& loop;
  asio::posix::stream_descriptor descriptor;
  std::function<void(Event)> ready;
  std::array<bool, 3> awaited{};  // by Event
};

std::unique_ptr<SocketWatch> SocketWatch::Create(Loop& loop, int socket,
                                                 std::function<void(Event)> ready) {
  const int duplicate = fcntl(socket, F_DUPFD_CLOEXEC, 0);
  if (duplicate < 0) return nullptr;
  auto state = std::make_shared<State>(loop.state_->io);
  std::error_code error;
  if (state->descriptor.assign(duplicate, error)) {
    close(duplicate);
    return nullptr;
  }
  state->ready = std::move(ready);
  return std::unique_ptr<SocketWatch>(new SocketWatch(std::move(state)));
}

SocketWatch::SocketWatch(std::shared_ptr<State> state) : state_(std::move(state)) {}

SocketWatch::~SocketWatch() {
  std::error_code ignored;
  state_->descriptor.close(ignored);  // NOLINT(bugprone-unused-return-value): it is `ignored`
}

void SocketWatch::Await(Event event) {
  const auto index = static_cast<std::size_t>(event);
  if (std::exchange(state_->awaited.at(index), true)) return;
  auto report = [state = state_, event, index](std::error_code /*error*/ = {}) {
    state->awaited.at(index) = false;
    if (state->descriptor.is_open()) state->ready(event);
  };
  using Descriptor = asio::posix::stream_descriptor;
  if (event == Event::kEndOfTurn) {
    asio::post(state_->loop, std::move(report));
  } else {
    state_->descriptor.async_wait(
        event == Event::kReadable ? Descriptor::wait_read : Descriptor::wait_write,
        std::move(report));
  }
}

int SocketWatch::socket() const { return state_->descriptor.native_handle(); }

}  // namespace pgkeel
