// Has the thread that serves a completion queue run something. Safe on any thread, even inside
// gRPC.
#ifndef PGKEEL_SERVER_FRONT_GRPC_CALLBACK_QUEUE_H_
#define PGKEEL_SERVER_FRONT_GRPC_CALLBACK_QUEUE_H_

#include <grpcpp/alarm.h>
#include <grpcpp/completion_queue.h>

#include <functional>
#include <mutex>
#include <utility>
#include <vector>

namespace pgkeel {

// Its address is the tag of its events.
class CallbackQueue {
 public:
  explicit CallbackQueue(grpc::CompletionQueue& queue) : queue_(queue) {}

  void Post(std::function<void()> callback) {
    const std::lock_guard lock(mutex_);
    if (stopped_) return;
    callbacks_.push_back(std::move(callback));
    if (callbacks_.size() == 1) alarm_.Set(&queue_, gpr_inf_past(GPR_CLOCK_MONOTONIC), this);
  }

  // On its event.
  std::vector<std::function<void()>> TakeAll() {
    const std::lock_guard lock(mutex_);
    return std::exchange(callbacks_, {});
  }

  // Before the queue is shut down.
  void Stop() {
    const std::lock_guard lock(mutex_);
    stopped_ = true;
  }

 private:
  grpc::CompletionQueue& queue_;
  std::mutex mutex_;
  grpc::Alarm alarm_;
  std::vector<std::function<void()>> callbacks_;
  bool stopped_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_CALLBACK_QUEUE_H_
