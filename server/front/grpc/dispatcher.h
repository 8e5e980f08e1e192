// What is the same for every RPC: it lets each call in, has it run, answers it and counts it.
#ifndef PGKEEL_SERVER_FRONT_GRPC_DISPATCHER_H_
#define PGKEEL_SERVER_FRONT_GRPC_DISPATCHER_H_

#include <atomic>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>

#include "server/access/access.h"
#include "server/front/grpc/transport.h"
#include "server/monitor/call_monitor.h"
#include "server/pool/lease_queue.h"

namespace pgkeel {

// The response, which is null for a stream.
using Answer = Fallible<std::unique_ptr<google::protobuf::Message>>;

class Dispatcher {
 public:
  using Body = std::function<Task<Answer>(Call&, Wire&)>;

  Dispatcher(Loop& loop, const Callers& callers, const Access& access, const LeaseQueue& queue,
             CallMonitor& monitor, MemoryBudget& memory, SharedStats& stats, Log& log)
      : loop_(loop),
        callers_(callers),
        access_(access),
        queue_(queue),
        monitor_(monitor),
        memory_(memory),
        stats_(stats),
        log_(log) {}

  // `rpc` is set for those that carry SQL.
  Route OnLoop(const char* method, std::optional<Rpc> rpc, Body body);
  Route OnLoop(const google::protobuf::MethodDescriptor* method, std::optional<Rpc> rpc, Body body);
  // Answers on the transport's thread, however busy the loop is.
  Route AtOnce(const char* method, std::function<Answer(Wire&)> body);

  // For a call that is answered inside another's stream: counts it, and completes its `failure`, if
  // any.
  void Conclude(Call& call, Failure* failure);
  Loop& loop() const { return loop_; }

  // Asks the calls that would otherwise stay open for as long as their callers like to leave.
  void BeginDrain();
  // From here on, calls that need the loop are refused as they arrive.
  void RefuseNewCalls() { refusing_ = true; }
  // Calls that were let in and have not been answered. Safe on any thread.
  int running() const { return running_; }
  // Ends the streams without a time limit whose credentials would no longer let them in.
  void CheckCredentialsAgain();
  // After the callers file has changed: later steps and calls of open streams get the new terms.
  void RenewTerms();
  void InterruptAll(TimePoint answer_by);

 private:
  struct Handler {
    const google::protobuf::MethodDescriptor* method;
    std::optional<Rpc> rpc;
    Body body;
  };

  using WirePtr = std::shared_ptr<Wire>;

  Fallible<Caller> Admit(const Wire& wire, bool needs_admin);
  void Dispatch(const WirePtr& wire, Caller caller, const Handler& handler);
  Task<> Run(WirePtr wire, Origin origin, const Handler& handler);
  void LogFailure(const Call& call, const Failure& failure);
  void Finish(Wire& wire, std::optional<Rpc> rpc, const std::string& caller, Answer answer);

  Loop& loop_;
  const Callers& callers_;
  const Access& access_;
  const LeaseQueue& queue_;
  CallMonitor& monitor_;
  MemoryBudget& memory_;
  SharedStats& stats_;
  Log& log_;
  bool draining_ = false;
  std::atomic<bool> refusing_ = false;
  std::atomic<int> running_ = 0;
  std::map<Call*, const Wire*> calls_;
  std::optional<TimePoint> interrupted_by_;
  std::uint64_t last_request_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_DISPATCHER_H_
