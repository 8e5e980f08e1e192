#include "server/calls/copy_plan.h"

#include <utility>

#include "server/exchange/atomic.h"

namespace pgkeel {

Task<std::optional<Failure>> CopyPlan::Make(Engine& engine, Call& call, const std::string& sql,
                                            const v1::CallOptions& options,
                                            SessionEffects::Copy direction) {
  auto setup = PlanCall(options, call.origin());
  if (!setup.ok()) co_return std::move(setup.failure());
  setup_ = std::move(*setup);
  setup_.lease_kind = LeaseKind::kStream;
  statement_.set_sql(sql);
  const Budget budget = engine.BudgetFor(call, setup_, {});
  Planner planner(engine.planning(), call, budget, setup_, RunsIn::kSession);
  auto planned = co_await planner.Plan(statement_);
  if (!planned.ok()) co_return std::move(planned.failure());
  planned_ = std::move(*planned);
  if (planned_.kind.session.copy == direction) co_return std::nullopt;
  const bool in = direction == SessionEffects::Copy::kFromClient;
  co_return InvalidRequest(
      in ? "CopyIn runs only COPY ... FROM STDIN." : "CopyOut runs only COPY ... TO STDOUT.",
      "Use CopyIn to load, CopyOut to export, and Query for other statements.");
}

Task<std::optional<Failure>> CopyPlan::Run(Engine& engine, Call& call, const Budget& budget,
                                           RowSink& sink, v1::CallInfo& info) const {
  const Engine::Work work = [&](Exchange& exchange) {
    exchange.BypassCache();  // data cannot be sent twice, so nothing may be run again
    return RunAtomic(exchange, statements(), sink, Standalone::kRefused);
  };
  std::optional<Failure> failure =
      co_await engine.Run(call, budget, setup_, statements(), work, info);
  if (failure) failure->clear_statement_index();
  co_return failure;
}

}  // namespace pgkeel
