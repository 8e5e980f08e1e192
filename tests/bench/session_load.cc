#include "tests/bench/session_load.h"

#include <grpcpp/grpcpp.h>

#include <memory>
#include <stdexcept>
#include <vector>

#include "tests/bench/workloads.h"

namespace pgkeel::test {
namespace {

// It waits for one event at a time, or for two while a step's write and its first read are both
// out.
class SessionCaller {
 public:
  SessionCaller(const Server& server, grpc::CompletionQueue& queue) {
    context_.set_deadline(std::chrono::system_clock::now() + 1min);
    request_.mutable_timeout()->set_seconds(10);
    stream_ = server.database().AsyncSession(&context_, &queue, this);
  }

  // Takes one of its events. False once it has no more to wait for.
  bool Advance(bool ok, bool goes_on, Run& run) {
    right_ = right_ && ok;
    if (--awaited_ > 0) return true;
    if (finishing_) return false;
    if (request_.has_statement() && right_) {
      answered_ |= HasBalance(request_.statement(), response_.chunk());
      if (!response_.has_ready()) return Await(1, [&] { stream_->Read(&response_, this); });
      right_ = answered_ && !response_.ready().has_failure();
      run.latencies_us.push_back(Microseconds(Clock::now() - sent_).count());
    }
    finishing_ = !goes_on || !right_;
    if (finishing_) {
      return Await(2, [&] {
        stream_->WritesDone(this);
        stream_->Finish(&status_, this);
      });
    }
    PickAccount(*request_.mutable_statement());
    answered_ = false;
    sent_ = Clock::now();
    return Await(2, [&] {
      stream_->Write(request_, this);
      stream_->Read(&response_, this);
    });
  }

  void ThrowIfWrong() const {
    if (right_ && status_.ok()) return;
    throw std::runtime_error("a session gave a wrong answer: " + status_.error_message() +
                             response_.ShortDebugString());
  }

 private:
  using Clock = std::chrono::steady_clock;

  template <typename Start>
  bool Await(int events, Start start) {
    awaited_ = events;
    start();
    return true;
  }

  grpc::ClientContext context_;
  std::unique_ptr<grpc::ClientAsyncReaderWriter<v1::SessionRequest, v1::SessionResponse>> stream_;
  v1::SessionRequest request_;
  v1::SessionResponse response_;
  grpc::Status status_;
  Clock::time_point sent_;
  int awaited_ = 1;
  bool answered_ = false;
  bool right_ = true;
  bool finishing_ = false;
};

}  // namespace

Run SelectOnSessions(const Server& server, int callers, Seconds length) {
  grpc::CompletionQueue queue;
  const Stopwatch watch;
  std::vector<std::unique_ptr<SessionCaller>> sessions(callers);
  for (auto& session : sessions) session = std::make_unique<SessionCaller>(server, queue);
  Run run;
  for (int open = callers; open > 0;) {
    void* tag = nullptr;
    bool ok = false;
    queue.Next(&tag, &ok);
    if (!static_cast<SessionCaller*>(tag)->Advance(ok, watch.Elapsed() < length, run)) --open;
  }
  run.elapsed = watch.Elapsed();
  run.calls = static_cast<double>(run.latencies_us.size());
  for (const auto& session : sessions) session->ThrowIfWrong();
  return run;
}

}  // namespace pgkeel::test
