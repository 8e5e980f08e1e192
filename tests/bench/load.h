// The asynchronous client that drives pgkeel: one thread and one channel, with each caller sending
// its next call when the last is answered. Every call has a gRPC deadline.
#ifndef PGKEEL_TESTS_BENCH_LOAD_H_
#define PGKEEL_TESTS_BENCH_LOAD_H_

#include <grpcpp/grpcpp.h>

#include <chrono>
#include <cstdint>
#include <functional>
#include <limits>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#include "pgkeel/v1/database_service.grpc.pb.h"
#include "tests/bench/meter.h"
#include "tests/support/server.h"

namespace pgkeel::test {

template <typename Request, typename Response>
struct Work {
  using Reader = grpc::ClientAsyncResponseReader<Response>;
  using Method = std::unique_ptr<Reader> (v1::DatabaseService::Stub::*)(grpc::ClientContext*,
                                                                        const Request&,
                                                                        grpc::CompletionQueue*);
  Method method;
  // Gets a caller's last request, or an empty one, and makes it the next.
  std::function<void(Request&)> prepare;
  // Whether that is the right answer.
  std::function<bool(const Request&, const grpc::Status&, const Response&)> check;
};

// No call starts after either limit.
struct Load {
  int callers = 1;
  Seconds length = 10min;
  std::int64_t calls = std::numeric_limits<std::int64_t>::max();
  std::vector<std::string> tokens;  // which the callers share out
};

// Throws if an answer was wrong.
template <typename Request, typename Response>
Run Drive(const Server& server, const Work<Request, Response>& work, const Load& load) {
  using Clock = std::chrono::steady_clock;
  // The response's arena starts in this much memory of the caller's own.
  const std::size_t block_bytes = load.callers > 100 ? 4096 : 131072;
  struct Caller {
    Request request;
    std::vector<char> block;
    std::optional<google::protobuf::Arena> arena;
    Response* response = nullptr;
    std::optional<grpc::ClientContext> context;
    grpc::Status status;
    Clock::time_point sent;
  };
  grpc::CompletionQueue queue;
  std::vector<Caller> callers(load.callers);
  std::int64_t started = 0;
  const auto send = [&](Caller& caller) {
    work.prepare(caller.request);
    caller.block.resize(block_bytes);
    caller.arena.emplace(caller.block.data(), block_bytes);
    caller.response = google::protobuf::Arena::CreateMessage<Response>(&*caller.arena);
    caller.sent = Clock::now();
    caller.context.emplace().set_deadline(std::chrono::system_clock::now() + 10s);
    if (!load.tokens.empty()) {
      const std::string& token = load.tokens[(&caller - callers.data()) % load.tokens.size()];
      caller.context->AddMetadata("authorization", "Bearer " + token);
    }
    (server.database().*work.method)(&*caller.context, caller.request, &queue)
        ->Finish(caller.response, &caller.status, &caller);
    ++started;
  };

  Run run;
  std::optional<std::string> wrong;
  const Clock::time_point start = Clock::now();
  for (Caller& caller : callers) send(caller);
  for (std::int64_t answered = 0; answered < started; ++answered) {
    void* tag = nullptr;
    bool ok = false;
    queue.Next(&tag, &ok);
    Caller& caller = *static_cast<Caller*>(tag);
    const Clock::time_point now = Clock::now();
    run.latencies_us.push_back(Microseconds(now - caller.sent).count());
    if (!wrong && !work.check(caller.request, caller.status, *caller.response)) {
      wrong = caller.status.error_message() + caller.response->ShortDebugString().substr(0, 1000);
    }
    if (!wrong && now - start < load.length && started < load.calls) send(caller);
  }
  run.elapsed = Clock::now() - start;
  run.calls = static_cast<double>(started);
  if (wrong) throw std::runtime_error("pgkeel gave a wrong answer: " + *wrong);
  return run;
}

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_BENCH_LOAD_H_
