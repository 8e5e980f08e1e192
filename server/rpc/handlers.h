// What each RPC does: reads its request, runs it, answers, and counts it.
#ifndef PGKEEL_SERVER_RPC_HANDLERS_H_
#define PGKEEL_SERVER_RPC_HANDLERS_H_

#include <atomic>
#include <cstdint>
#include <memory>
#include <set>
#include <vector>

#include "server/executor/executor.h"
#include "server/pool/manager.h"
#include "server/rpc/transport.h"
#include "server/telemetry/reports.h"

namespace pgkeel {

class Handlers {
 public:
  Handlers(Loop& loop, const Config& config, Executor& executor, PoolManager& pools, Board& board,
           Log& log);

  std::vector<Route> Routes();

  // From here on, calls that need the loop are refused as they arrive.
  void RefuseNewCalls() { refusing_ = true; }
  // Calls that were let in and have not been answered. Safe on any thread.
  int running() const { return running_; }
  void InterruptAll(TimePoint answer_by);

 private:
  using WirePtr = std::shared_ptr<Wire>;
  // Each finishes the wire, or returns the failure to end it with.
  using Body = Task<std::optional<Failure>> (Handlers::*)(Call&, Wire&);

  Route OnLoop(const char* method, std::optional<Rpc> rpc, Body body);
  template <typename Request, typename Response>
  Route AtOnce(const char* method, Response (*report)(const Snapshot&, const Instant&));

  Task<> Run(WirePtr wire, std::optional<Rpc> rpc, Body body);
  void Count(const Wire& wire, std::optional<Rpc> rpc, v1::FailureCode code);
  void Fail(Wire& wire, std::optional<Rpc> rpc, Failure failure);
  template <typename Response>
  std::optional<Failure> Answer(Wire& wire, std::optional<Rpc> rpc, Fallible<Response> response);

  Task<std::optional<Failure>> Query(Call& call, Wire& wire);
  Task<std::optional<Failure>> Batch(Call& call, Wire& wire);
  Task<std::optional<Failure>> StreamQuery(Call& call, Wire& wire);
  Task<std::optional<Failure>> Transaction(Call& call, Wire& wire);
  Task<std::optional<Failure>> ResetPool(Call& call, Wire& wire);

  Loop& loop_;
  const Config& config_;
  Executor& executor_;
  PoolManager& pools_;
  Board& board_;
  Log& log_;
  std::atomic<bool> refusing_ = false;
  std::atomic<int> running_ = 0;
  std::set<Call*> calls_;
  std::optional<TimePoint> interrupted_by_;
  std::uint64_t last_request_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RPC_HANDLERS_H_
