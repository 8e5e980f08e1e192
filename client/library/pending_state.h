// What is behind a Pending.
#ifndef PGKEEL_CLIENT_LIBRARY_PENDING_STATE_H_
#define PGKEEL_CLIENT_LIBRARY_PENDING_STATE_H_

#include <future>
#include <memory>
#include <optional>
#include <stop_token>
#include <utility>

#include "client/library/statement_call.h"
#include "pgkeel/pending.h"

namespace pgkeel::inline client_library {

// A call on a stream needs no thread, since the stream has one. Any other gets its own.
template <typename Response>
class Pending<Response>::State {
 public:
  State(std::shared_ptr<Channel> channel,
        Expected<typename StatementCall<Response>::Request> request, CallOptions options)
      : on_stop_(options.stop, Stopper{&stop_}) {
    if (!request.ok()) {
      refusal_ = request.failure();
      return;
    }
    options.stop = stop_.get_token();
    StatementCall<Response>& call =
        call_.emplace(std::move(channel), *std::move(request), std::move(options));
    // Where no thread can be had, the call is made by Finish().
    if (!call.Start())
      thread_ =
          std::async(std::launch::async | std::launch::deferred, [&call] { return call.Finish(); });
  }
  State(const State&) = delete;
  State& operator=(const State&) = delete;
  ~State() { stop_.request_stop(); }

  Expected<Response> Finish() {
    if (!call_.has_value()) return refusal_;
    return thread_.valid() ? thread_.get() : call_->Finish();
  }

 private:
  struct Stopper {
    std::stop_source* stop;
    void operator()() const { stop->request_stop(); }
  };

  std::stop_source stop_;
  std::stop_callback<Stopper> on_stop_;
  v1::Failure refusal_;
  std::optional<StatementCall<Response>> call_;
  std::future<Expected<Response>> thread_;  // last, since destroying it waits for the thread
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_PENDING_STATE_H_
