// Puts a client's concurrent queries and batches on Multiplex streams, one to each replica.
#ifndef PGKEEL_CLIENT_LIBRARY_MULTIPLEXER_H_
#define PGKEEL_CLIENT_LIBRARY_MULTIPLEXER_H_

#include <grpcpp/completion_queue.h>

#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <stop_token>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "client/library/channel.h"
#include "client/library/multiplex_stream.h"

namespace pgkeel::inline client_library {

// One attempt at a call, on a stream. It must be awaited, or its stop token fired.
class SharedAttempt {
 public:
  SharedAttempt(std::shared_ptr<MultiplexStream> stream,
                std::shared_ptr<MultiplexStream::Waiter> waiter, const std::stop_token& stop)
      : stream_(std::move(stream)), waiter_(std::move(waiter)), on_stop_(stop, Canceller{this}) {}

  // Nothing if the call has not run, and is to go as a unary call.
  std::optional<v1::MultiplexAnswer> Await() { return stream_->Await(*waiter_); }

 private:
  struct Canceller {
    SharedAttempt* attempt;
    void operator()() const { attempt->stream_->Cancel(*attempt->waiter_); }
  };

  const std::shared_ptr<MultiplexStream> stream_;
  const std::shared_ptr<MultiplexStream::Waiter> waiter_;
  std::stop_callback<Canceller> on_stop_;
};

// It has a thread only while it has streams, and those end soon after their last call.
class Multiplexer {
 public:
  // Counts a query or a batch, sent in whichever way, for as long as it lives.
  class Presence {
   public:
    explicit Presence(Multiplexer& multiplexer) : count_(multiplexer.present_) { ++count_; }
    Presence(const Presence&) = delete;
    Presence& operator=(const Presence&) = delete;
    ~Presence() { --count_; }

   private:
    std::atomic<int>& count_;
  };

  explicit Multiplexer(Channel& channel) : channel_(channel) {}
  ~Multiplexer();

  // When the caller will wait for the answer.
  enum class Awaited : std::uint8_t { kAtOnce, kLater };

  // Begins an attempt at a call that has a Presence. Null if it is to go as a unary call, as one
  // does that has no connection yet, or is alone and awaited at once.
  std::unique_ptr<SharedAttempt> Start(v1::QueryRequest& request, const CallOptions& options,
                                       Awaited awaited);
  std::unique_ptr<SharedAttempt> Start(v1::BatchRequest& request, const CallOptions& options,
                                       Awaited awaited);

 private:
  using Clock = std::chrono::steady_clock;
  using Stream = std::shared_ptr<MultiplexStream>;

  // The streams that take one address's calls.
  struct Group {
    std::weak_ptr<grpc::Channel> connection;
    std::string token;
    std::vector<Stream> known;    // each to another peer
    std::vector<Stream> unknown;  // their peers have yet to answer
    std::size_t turn = 0;
    Clock::time_point next_opening;
  };

  template <typename Request>
  std::unique_ptr<SharedAttempt> Start(Method method, Request& request,
                                       Request* (v1::MultiplexCall::*field)(),
                                       const CallOptions& options, Awaited awaited);
  // Null if there is none for now.
  Stream Choose();
  Stream Open(const Link& link, const Routes& routes, Group& group);
  void Poll();
  // When to do so again. Nothing when no stream is left, and the thread must end.
  std::optional<Clock::time_point> Review(Clock::time_point now);
  static void Sort(Group& group, Clock::time_point now);

  Channel& channel_;
  std::atomic<int> present_ = 0;
  std::atomic<std::uint64_t> last_id_ = 0;
  std::atomic<std::size_t> turn_ = 0;

  std::mutex mutex_;                              // for the rest
  std::unique_ptr<grpc::CompletionQueue> queue_;  // made with the first stream
  std::map<std::string, Group> groups_;           // by address
  std::vector<Stream> streams_;                   // retired ones too
  std::thread poller_;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_MULTIPLEXER_H_
