#include "server/calls/calls.h"

#include <utility>

#include "server/calls/lone_statement.h"

namespace pgkeel {

Task<Fallible<v1::QueryResponse>> RunQuery(Engine& engine, Call& call,
                                           const v1::QueryRequest& request) {
  auto lone = co_await LoneStatement::Plan(engine, call, request.statement(), request.options(),
                                           LeaseKind::kBrief);
  if (!lone.ok()) co_return std::move(lone.failure());
  const Statements statements = lone->statements();
  ResultCollector collector(statements, 0, engine.config().limits.max_response_bytes,
                            ResultCollector::OnOverflow::kStop, call.results());
  const Engine::Work work = [&](Exchange& exchange) {
    return CollectAtomic(exchange, statements, collector, Standalone::kAllowed);
  };
  v1::QueryResponse response;
  std::optional<Failure> failure = co_await engine.Run(call, lone->budget, lone->setup, statements,
                                                       work, *response.mutable_info());
  if (failure) {
    failure->clear_statement_index();
    co_return *std::move(failure);
  }
  *response.mutable_result() = std::move(*collector.Release(0));
  co_return response;
}

}  // namespace pgkeel
