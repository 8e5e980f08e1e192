#include "tests/bench/multiplex_load.h"

#include <grpcpp/grpcpp.h>

#include <deque>
#include <future>
#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

#include "tests/bench/workloads.h"

namespace pgkeel::test {
namespace {

constexpr std::chrono::seconds kSelectTimeout = 10s;

class MultiplexDriver {
 public:
  MultiplexDriver(const Server& server, int callers, Seconds length)
      : length_(length), callers_(callers) {
    context_.set_deadline(std::chrono::system_clock::now() + 10min);
    stream_ = server.database().AsyncMultiplex(&context_, &queue_, &writing_);
  }

  Run Drive() {
    for (std::size_t id = 0; id < callers_.size(); ++id) Ask(id);
    Await();  // the stream's start counts as a write
    Read();
    while (writing_ || reading_) {
      if (!writing_ && wrong_.empty() && next_.calls_size() > 0) {
        stream_->Write(next_, &writing_);
        writing_ = true;
        next_.Clear();
      }
      Await();
    }
    run_.elapsed = watch_.Elapsed();
    run_.calls = static_cast<double>(run_.latencies_us.size());

    stream_->WritesDone(&writing_);
    Await();
    if (!wrong_.empty()) context_.TryCancel();
    grpc::Status status;
    stream_->Finish(&status, &writing_);
    Await();
    if (!wrong_.empty() || !status.ok())
      throw std::runtime_error("Multiplex failed: " + wrong_ + " " + status.error_message());
    return run_;
  }

 private:
  struct Caller {
    v1::Statement select;
    Stopwatch waiting;
  };

  void Ask(std::uint64_t id) {
    Caller& caller = callers_[id];
    PickAccount(caller.select);
    caller.waiting = {};
    v1::MultiplexCall& call = *next_.add_calls();
    call.set_id(id);
    *call.mutable_query()->mutable_statement() = caller.select;
    Set(call.mutable_query()->mutable_options()->mutable_timeout(), kSelectTimeout);
    ++in_flight_;
  }

  void Read() {
    arena_.emplace(block_.data(), block_.size());
    response_ = google::protobuf::Arena::CreateMessage<v1::MultiplexResponse>(&*arena_);
    stream_->Read(response_, &reading_);
    reading_ = true;
  }

  void Await() {
    void* tag = nullptr;
    bool ok = false;
    queue_.Next(&tag, &ok);
    *static_cast<bool*>(tag) = false;
    if (!ok && wrong_.empty()) wrong_ = "the stream ended";
    if (!ok || tag != &reading_) return;
    for (const v1::MultiplexAnswer& answer : response_->answers()) Take(answer);
    if (in_flight_ > 0 && wrong_.empty()) Read();
  }

  void Take(const v1::MultiplexAnswer& answer) {
    if (answer.id() >= callers_.size() ||
        !HasBalance(callers_[answer.id()].select, answer.query().result())) {
      wrong_ = "a wrong answer: " + answer.ShortDebugString();
      return;
    }
    --in_flight_;
    run_.latencies_us.push_back(Microseconds(callers_[answer.id()].waiting.Elapsed()).count());
    if (watch_.Elapsed() < length_) Ask(answer.id());
  }

  Seconds length_;
  Stopwatch watch_;
  std::vector<Caller> callers_;  // by the id of their calls
  int in_flight_ = 0;
  Run run_;
  std::string wrong_;

  grpc::CompletionQueue queue_;
  grpc::ClientContext context_;
  std::unique_ptr<grpc::ClientAsyncReaderWriter<v1::MultiplexRequest, v1::MultiplexResponse>>
      stream_;
  // Each is also the tag of the operation that it stands for.
  bool writing_ = true;
  bool reading_ = false;
  v1::MultiplexRequest next_;
  std::vector<char> block_ = std::vector<char>(kMiB);  // where each response is decoded
  std::optional<google::protobuf::Arena> arena_;
  v1::MultiplexResponse* response_ = nullptr;
};

void RequireBalance(const v1::Statement& select, const Expected<v1::QueryResponse>& answer) {
  if (!answer.ok()) throw std::runtime_error(Describe(answer.failure()));
  if (!HasBalance(select, answer->result()))
    throw std::runtime_error("pgkeel gave a wrong answer: " + answer->ShortDebugString());
}

}  // namespace

Run SelectThroughLibrary(const Client& client, int callers, Seconds length) {
  const Stopwatch watch;
  const auto call_until_the_end = [&] {
    const CallOptions options{.timeout = kSelectTimeout};
    std::vector<double> latencies_us;
    v1::Statement select;
    while (watch.Elapsed() < length) {
      PickAccount(select);
      const Stopwatch waiting;
      const Expected<v1::QueryResponse> answer = client.Query(select, options);
      latencies_us.push_back(Microseconds(waiting.Elapsed()).count());
      RequireBalance(select, answer);
    }
    return latencies_us;
  };
  std::vector<std::future<std::vector<double>>> threads(callers);
  for (auto& thread : threads) thread = std::async(std::launch::async, call_until_the_end);
  Run run;
  for (auto& thread : threads) {
    const std::vector<double> own = thread.get();
    run.latencies_us.insert(run.latencies_us.end(), own.begin(), own.end());
  }
  run.elapsed = watch.Elapsed();
  run.calls = static_cast<double>(run.latencies_us.size());
  return run;
}

Run SelectWithPendingCalls(const Client& client, int callers, Seconds length) {
  struct Caller {
    v1::Statement select;
    Stopwatch waiting;
    PendingQuery call;
  };
  const Stopwatch watch;
  const CallOptions options{.timeout = kSelectTimeout};
  std::deque<Caller> in_flight;
  const auto start = [&](v1::Statement select) {
    PickAccount(select);
    const Stopwatch waiting;
    PendingQuery call = client.StartQuery(select, options);
    in_flight.push_back({std::move(select), waiting, std::move(call)});
  };
  for (int i = 0; i < callers; ++i) start({});
  Run run;
  for (; !in_flight.empty(); in_flight.pop_front()) {
    Caller& oldest = in_flight.front();
    RequireBalance(oldest.select, oldest.call.Get());
    run.latencies_us.push_back(Microseconds(oldest.waiting.Elapsed()).count());
    if (watch.Elapsed() < length) start(std::move(oldest.select));
  }
  run.elapsed = watch.Elapsed();
  run.calls = static_cast<double>(run.latencies_us.size());
  return run;
}

Run SelectOnMultiplexStub(const Server& server, int callers, Seconds length) {
  return MultiplexDriver(server, callers, length).Drive();
}

}  // namespace pgkeel::test
