// The coroutine type.
#ifndef PGKEEL_SERVER_RUNTIME_TASK_H_
#define PGKEEL_SERVER_RUNTIME_TASK_H_

#include <coroutine>
#include <exception>
#include <optional>
#include <utility>

namespace pgkeel {
namespace task_internal {

template <typename T>
struct Returned {
  void return_value(T returned) { value.emplace(std::move(returned)); }
  T Take() { return std::move(*value); }  // NOLINT(bugprone-unchecked-optional-access)
  std::optional<T> value;
};

template <>
struct Returned<void> {
  void return_void() {}
  void Take() {}
};

}  // namespace task_internal

// Starts when it is awaited, once, and runs on the loop's thread. Arguments taken by reference
// must outlive it, which holds whenever the caller awaits it in the statement that makes it.
//
// GCC 12 miscompiles co_await in a condition and aggregate temporaries among its arguments: give
// both a named variable.
template <typename T = void>
class [[nodiscard]] Task {
 public:
  struct promise_type;
  using Handle = std::coroutine_handle<promise_type>;

  struct ResumeParent : std::suspend_always {
    std::coroutine_handle<> await_suspend(Handle self) noexcept { return self.promise().parent; }
  };

  struct promise_type : task_internal::Returned<T> {
    Task get_return_object() { return Task(Handle::from_promise(*this)); }
    std::suspend_always initial_suspend() noexcept { return {}; }
    ResumeParent final_suspend() noexcept { return {}; }
    void unhandled_exception() noexcept { std::terminate(); }
    std::coroutine_handle<> parent = std::noop_coroutine();
  };

  Task(Task&& other) noexcept : handle_(std::exchange(other.handle_, nullptr)) {}
  Task& operator=(Task&&) = delete;
  ~Task() {
    if (handle_) handle_.destroy();
  }

  // A task that finishes without waiting returns here like a function, so a long run of them
  // never deepens the stack.
  bool await_ready() {
    handle_.resume();
    return handle_.done();
  }
  void await_suspend(std::coroutine_handle<> parent) { handle_.promise().parent = parent; }
  T await_resume() { return handle_.promise().Take(); }

 private:
  explicit Task(Handle handle) : handle_(handle) {}

  Handle handle_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_TASK_H_
