#include "server/calls/lone_statement.h"

#include <utility>

namespace pgkeel {

Task<Fallible<LoneStatement>> LoneStatement::Plan(Engine& engine, Call& call,
                                                  const v1::Statement& statement,
                                                  const v1::CallOptions& options, LeaseKind kind,
                                                  SessionEffects::Copy copy) {
  auto setup = PlanCall(options, call.origin());
  if (!setup.ok()) co_return std::move(setup.failure());
  setup->lease_kind = kind;
  Budget budget = engine.BudgetFor(call, *setup, {});
  const bool copies = copy != SessionEffects::Copy::kNone;
  Planner planner(engine.planning(), call, budget, *setup,
                  copies ? RunsIn::kSession : RunsIn::kOwnTransaction);
  auto planned = co_await planner.Plan(statement);
  if (!planned.ok()) co_return std::move(planned.failure());
  if (copies && planned->kind.session.copy != copy) {
    const bool in = copy == SessionEffects::Copy::kFromClient;
    co_return InvalidRequest(
        in ? "CopyIn runs only COPY ... FROM STDIN." : "CopyOut runs only COPY ... TO STDOUT.",
        "Use CopyIn to load, CopyOut to export, and Query for other statements.");
  }
  budget = engine.BudgetFor(call, *setup, Statements(&*planned, 1));
  LoneStatement lone{std::move(*setup), std::move(*planned), budget};
  co_return lone;
}

Task<std::optional<Failure>> LoneStatement::Stream(Engine& engine, Call& call, RowSink& sink,
                                                   v1::CallInfo& info) const {
  const bool copies = planned.kind.session.copy != SessionEffects::Copy::kNone;
  const Engine::Work work = [&](Exchange& exchange) {
    // Rows cannot be taken back, nor data sent twice, so a stale prepared copy could not be
    // retried.
    exchange.BypassCache();
    return RunAtomic(exchange, statements(), sink,
                     copies ? Standalone::kRefused : Standalone::kAllowed);
  };
  std::optional<Failure> failure =
      co_await engine.Run(call, budget, setup, statements(), work, info);
  if (failure) failure->clear_statement_index();
  co_return failure;
}

}  // namespace pgkeel
