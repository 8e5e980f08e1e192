// What every kind of call runs on. It gives the call a budget, and then a lease with an Exchange on
// it. When the first lease provably did nothing, it gives another. So it does, for a call that
// waits for the database, whenever running the work again is safe.
#ifndef PGKEEL_SERVER_EXCHANGE_ENGINE_H_
#define PGKEEL_SERVER_EXCHANGE_ENGINE_H_

#include <functional>
#include <optional>

#include "pgkeel/v1/call.pb.h"
#include "server/exchange/exchange.h"
#include "server/monitor/call_monitor.h"
#include "server/plan/planner.h"
#include "server/pool/pool_manager.h"

namespace pgkeel {

// For a caller that needs to know more than the failure says.
struct LeaseWatch {
  std::string database;  // if set, a connection with another identity is refused
  // Called when the work has failed and will not be run again.
  std::function<void(const Exchange&, const Failure&)> on_failure;
};

class Engine {
 public:
  using Work = std::function<Task<std::optional<Failure>>(Exchange&)>;

  Engine(const Config& config, PoolManager& pools, Tracer& tracer, SharedStats& stats, Log& log);

  const Config& config() const { return context_.config; }
  TimeConfig TimeFor(const Call& call) const { return config().time.For(*call.origin().terms); }
  SharedStats& stats() const { return context_.stats; }
  Planning& planning() { return planning_; }
  ExchangeContext& context() { return context_; }
  LeaseQueue& queue() { return queue_; }
  CallMonitor& monitor() { return monitor_; }

  // Without statements, it is the budget for planning them.
  Budget BudgetFor(const Call& call, const CallSetup& setup, Statements statements) const;

  // Run does this for a call's first statements, and the dispatcher ends that work. A call with
  // several steps begins and ends each itself.
  static void BeginWork(Call& call, Statements statements, TimePoint began, const Budget& budget);

  // Runs `work` on a lease, perhaps more than once, and fills in the times of `info`.
  Task<std::optional<Failure>> Run(Call& call, const Budget& budget, const CallSetup& setup,
                                   Statements statements, const Work& work, v1::CallInfo& info,
                                   const LeaseWatch* watch = nullptr);

 private:
  Task<std::optional<Failure>> RunOnLeases(Call& call, const Budget& budget, const CallSetup& setup,
                                           Statements statements, const Work& work,
                                           v1::CallInfo& info, const LeaseWatch* watch);

  ExchangeContext context_;
  Planning planning_;
  LeaseQueue& queue_;
  HealthTracker& health_;
  CallMonitor monitor_;
};

// Adds the time since `arrival`, and the lifecycle and circuit states. Safe on any thread.
void Stamp(const SharedStats& stats, TimePoint arrival, Failure& failure);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_ENGINE_H_
