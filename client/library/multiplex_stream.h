// One Multiplex stream, and the calls that wait on it.
#ifndef PGKEEL_CLIENT_LIBRARY_MULTIPLEX_STREAM_H_
#define PGKEEL_CLIENT_LIBRARY_MULTIPLEX_STREAM_H_

#include <grpcpp/generic/generic_stub.h>

#include <atomic>
#include <chrono>
#include <cstdint>
#include <deque>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <unordered_map>
#include <vector>

#include "client/library/channel.h"
#include "client/library/probe.h"
#include "client/library/unexplained_failure.h"
#include "pgkeel/v1/multiplex.pb.h"

namespace pgkeel::inline client_library {

// Callers write to it themselves when it is free, and then sleep until their answer is there. One
// thread, the poller, takes the queue's events: it reads, and writes what gathered during a write.
//
// Calls that were answered together tend to be followed by calls made together. So while the
// answers of the last message are being collected, the caller who takes the last one does the
// writing for all. The poller steps in if that takes over a millisecond.
class MultiplexStream {
 public:
  using Clock = std::chrono::steady_clock;

  // A tag of the queue.
  struct Event {
    // True if the stream's state, as the poller's functions below tell it, may have changed.
    bool Handle(bool ok) const { return (stream->*handler)(ok); }

    MultiplexStream* stream;
    bool (MultiplexStream::*handler)(bool ok);
  };

  struct Request {
    Method method;
    std::uint64_t id;
    std::string encoded;  // a MultiplexRequest with this call alone
    Clock::time_point started;
    std::optional<std::chrono::nanoseconds> timeout;
    bool safe_to_repeat;
    bool awaited_at_once;
  };

  struct Waiter;

  // It must live until done().
  MultiplexStream(Channel& channel, Link link, std::shared_ptr<const Credentials> credentials,
                  grpc::CompletionQueue& queue);

  // For any thread.

  // Null if the stream takes no more calls. What it returns must be awaited or cancelled.
  std::shared_ptr<Waiter> Start(Request request);
  // The answer has the request's kind of response, or a failure. Nothing if the call did not run
  // for a reason that is the stream's, so that it can be sent another way.
  std::optional<v1::MultiplexAnswer> Await(Waiter& waiter);
  void Cancel(Waiter& waiter);
  // Takes no more calls, and ends once it has none.
  void Retire() { open_ = false; }
  bool open() const { return open_; }
  const std::string& address() const { return link_.address; }

  // For the poller.

  // Writes what was held back, and ends a stream that is unused or whose service is frozen. To be
  // called often, and at held_until().
  void Watch(Clock::time_point now);
  Clock::time_point held_until() const { return held_until_; }
  // The replica. Empty until it has taken a call.
  const std::string& peer() const { return peer_; }
  bool done();
  // Once done(): the service has no Multiplex.
  bool unsupported() const;

 private:
  using Waiters = std::vector<std::shared_ptr<Waiter>>;

  // False if it is too late, because the call's end is being delivered.
  bool Withdraw(Waiter& waiter);
  // Writes what waits unless a write is under way, and releases `lock`.
  void Flush(std::unique_lock<std::mutex>& lock);
  void FlushUnlessHeld(std::unique_lock<std::mutex>& lock);
  v1::Failure ExplainEnd(const FailedCall& call) const;

  bool OnWritten(bool ok);
  bool OnRead(bool ok);
  bool OnFinished(bool ok);
  bool OnProbed(bool ok);
  void Deliver(v1::MultiplexResponse& response);
  void GiveUp(Trouble trouble);

  Channel& channel_;
  const Link link_;
  const std::shared_ptr<const Credentials> credentials_;
  grpc::CompletionQueue& queue_;
  grpc::ClientContext context_;
  std::unique_ptr<grpc::GenericClientAsyncReaderWriter> stream_;
  Event written_{this, &MultiplexStream::OnWritten};
  Event read_{this, &MultiplexStream::OnRead};
  Event finished_{this, &MultiplexStream::OnFinished};
  Event probed_{this, &MultiplexStream::OnProbed};
  std::atomic<bool> open_ = true;

  std::mutex mutex_;  // for this group
  std::unordered_map<std::uint64_t, std::shared_ptr<Waiter>> waiting_;
  std::deque<std::shared_ptr<Waiter>> unsent_;  // of those
  v1::MultiplexRequest cancels_;
  std::uint64_t messages_ = 0;   // received
  std::size_t uncollected_ = 0;  // of the last one's answers
  Clock::time_point held_until_ =
      Clock::time_point::max();  // for those; only the poller changes it
  bool writing_ = true;          // at first, the headers
  bool writable_ = true;
  // The last message, or the first call after a time with none.
  Clock::time_point quiet_since_ = Clock::now();

  // The poller's. A caller reads `status_` and `trouble_` only after it was told of the end.
  grpc::ByteBuffer incoming_;
  std::string peer_;
  bool heard_ = false;
  bool closing_ = false;
  bool ended_ = false;
  grpc::Status status_;
  Trouble trouble_ = Trouble::kNone;
  std::unique_ptr<Probe> probe_;  // while it is pending
  Clock::time_point probed_at_;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_MULTIPLEX_STREAM_H_
