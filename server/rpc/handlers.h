// Lets each call in, has it run, answers it and counts it.
#ifndef PGKEEL_SERVER_RPC_HANDLERS_H_
#define PGKEEL_SERVER_RPC_HANDLERS_H_

#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <set>
#include <vector>

#include "server/executor/executor.h"
#include "server/pool/manager.h"
#include "server/rpc/access.h"
#include "server/rpc/transport.h"
#include "server/spool/writes.h"
#include "server/telemetry/reports.h"

namespace pgkeel {

class Handlers {
 public:
  struct Parts {
    const Access& access;
    Executor& executor;
    Writes& writes;
    PoolManager& pools;
    MemoryBudget& memory;
  };

  Handlers(Loop& loop, const Config& config, Parts parts, Board& board, Log& log);

  std::vector<Route> Routes();  // in routes.cc

  // Ends the calls that would otherwise stay open for as long as their callers like.
  void BeginDrain() { draining_ = true; }
  // From here on, calls that need the loop are refused as they arrive.
  void RefuseNewCalls() { refusing_ = true; }
  // Calls that were let in and have not been answered. Safe on any thread.
  int running() const { return running_; }
  void InterruptAll(TimePoint answer_by);

 private:
  using WirePtr = std::shared_ptr<Wire>;
  using Message = google::protobuf::Message;
  // The response, which is null for a stream.
  using Answer = Fallible<std::unique_ptr<Message>>;
  using Body = std::function<Task<Answer>(Call&, Wire&)>;

  // `rpc` is set for those that carry SQL.
  Route OnLoop(const char* method, std::optional<Rpc> rpc, Body body);
  Route OnLoop(const google::protobuf::MethodDescriptor* method, std::optional<Rpc> rpc, Body body);
  // Answers on the transport's thread, however busy the loop is.
  Route AtOnce(const char* method, std::function<Answer(Wire&)> body);

  // Reads the request, and gives it to `run`.
  template <typename Request, typename Serve>
  static Body Unary(Serve run);
  template <typename Request, typename Serve>
  static Task<Answer> RunUnary(Serve run, Call& call, Wire& wire);
  template <typename Request, typename Response>
  Answer Report(Wire& wire, Response (*report)(const Snapshot&, const Instant&)) const;
  Task<Answer> StreamQuery(Call& call, Wire& wire);
  Task<Answer> Transaction(Call& call, Wire& wire);
  Task<Answer> Reflection(Call& call, Wire& wire);
  Task<Fallible<v1::GetWriteResponse>> GetWrite(Call& call, const v1::GetWriteRequest& request);
  Task<Fallible<v1::ResetPoolResponse>> ResetPool(Call& call);
  template <typename Request, typename Response>
  Body OnDeadLetters(Task<Fallible<Response>> (DeadLetters::*action)(Call&, TimePoint,
                                                                     const Request&));
  Budget BudgetOf(const Call& call) const;  // of a call that carries no SQL

  Fallible<Caller> Admit(const Wire& wire, bool needs_admin);
  void Dispatch(const WirePtr& wire, std::string caller, std::optional<Rpc> rpc, const Body& body);
  Task<> Run(WirePtr wire, Origin origin, std::optional<Rpc> rpc, const Body& body);
  void Finish(Wire& wire, std::optional<Rpc> rpc, Answer answer);

  Loop& loop_;
  const Config& config_;
  Parts parts_;
  Board& board_;
  Log& log_;
  std::atomic<bool> draining_ = false;
  std::atomic<bool> refusing_ = false;
  std::atomic<int> running_ = 0;
  std::set<Call*> calls_;
  std::optional<TimePoint> interrupted_by_;
  std::uint64_t last_request_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RPC_HANDLERS_H_
