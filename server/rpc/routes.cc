#include "server/rpc/routes.h"

#include <utility>

#include <algorithm>
#include <iterator>
#include "server/calls/batch.h"
#include "server/calls/copy_in.h"
#include "server/calls/copy_out.h"
#include "server/calls/listen.h"
#include "server/calls/query.h"
#include "server/calls/session.h"
#include "server/calls/stream_query.h"
#include "server/calls/transaction.h"
#include "server/rpc/multiplex.h"
#include "server/telemetry/reports.h"
#include "server/transport/reflection.h"

namespace pgkeel {
namespace {

using Message = google::protobuf::Message;

template <typename Response>
Task<Answer> AnswerWith(Task<Fallible<Response>> work) {
  Fallible<Response> response = co_await work;
  if (!response.ok()) co_return std::move(response.failure());
  co_return std::unique_ptr<Message>(std::make_unique<Response>(std::move(*response)));
}

// For an RPC that sends its own responses.
Task<Answer> AnswerWith(Task<std::optional<Failure>> work) {
  std::optional<Failure> failure = co_await work;
  if (failure) co_return *std::move(failure);
  co_return std::unique_ptr<Message>();
}

template <typename Request, typename Serve>
Task<Answer> ReadAndServe(Serve serve, Call& call, Wire& wire) {
  Request request;
  if (auto failure = wire.Take(request)) co_return *std::move(failure);
  co_return co_await AnswerWith(serve(call, request, wire));
}

// The body of an RPC with one request, which `serve` gets between the call and its wire.
template <typename Request, typename Serve>
Dispatcher::Body WithRequest(Serve serve) {
  return [serve](Call& call, Wire& wire) { return ReadAndServe<Request>(serve, call, wire); };
}

template <typename Request, typename Response>
Answer Report(const SharedStats& stats, Wire& wire,
              Response (*report)(const Snapshot&, const Instant&)) {
  Request request;
  if (auto failure = wire.Take(request)) return *std::move(failure);
  return std::unique_ptr<Message>(std::make_unique<Response>(report(stats.Read(), Instant())));
}

// Of a call that carries no SQL.
Budget BudgetOf(const Call& call, RouteParts parts) {
  const TimeConfig& time = parts.engine.config().time;
  return {time,
          {.start = call.arrival(), .deadline = call.deadline(), .adaptive = time.base_timeout}};
}

Task<Fallible<v1::GetWriteResponse>> GetWrite(RouteParts parts, Call& call,
                                              const v1::GetWriteRequest& request) {
  const Budget budget = BudgetOf(call, parts);
  co_return co_await parts.writes.GetWrite(call, budget, request);
}

Task<Fallible<v1::ResetPoolResponse>> ResetPool(RouteParts parts, Call& call) {
  const TimePoint deadline = BudgetOf(call, parts).stop();
  co_return co_await parts.pools.Reset(deadline);
}

template <typename Request, typename Response>
using DeadLetterAction = Task<Fallible<Response>> (DeadLetters::*)(Call&, TimePoint,
                                                                   const Request&);

template <typename Request, typename Response>
Task<Fallible<Response>> Act(KeyedWrites& writes, DeadLetterAction<Request, Response> action,
                             Call& call, TimePoint deadline, const Request& request) {
  Fallible<DeadLetters> letters = writes.dead_letters();
  if (!letters.ok()) co_return std::move(letters.failure());
  co_return co_await ((*letters).*action)(call, deadline, request);
}

template <typename Request, typename Response>
Dispatcher::Body OnDeadLetters(RouteParts parts, DeadLetterAction<Request, Response> action) {
  return WithRequest<Request>([parts, action](Call& call, const Request& request, Wire&) {
    return Act(parts.writes, action, call, BudgetOf(call, parts).stop(), request);
  });
}

UnaryHandlers UnaryHandlersOf(RouteParts parts) {
  const auto query = [parts](Call& call, v1::QueryRequest& request) {
    return HasWriteOptions(request.write()) ? parts.writes.Query(call, std::move(request))
                                            : RunQuery(parts.engine, call, request);
  };
  const auto batch = [parts](Call& call, const v1::BatchRequest& request) {
    return HasWriteOptions(request.write()) ? parts.writes.Batch(call, request)
                                            : RunBatch(parts.engine, call, request);
  };
  return {query, batch};
}

std::vector<Route> SqlRoutes(Dispatcher& dispatcher, RouteParts parts) {
  const auto handlers = std::make_shared<const UnaryHandlers>(UnaryHandlersOf(parts));
  const auto query = [handlers](Call& call, v1::QueryRequest& request, Wire&) {
    return handlers->query(call, request);
  };
  const auto batch = [handlers](Call& call, const v1::BatchRequest& request, Wire&) {
    return handlers->batch(call, request);
  };
  const auto multiplex = [&dispatcher, parts, handlers](Call& call, Wire& wire) {
    return AnswerWith(RunMultiplex(dispatcher, parts.engine.config(), *handlers, call, wire));
  };
  const auto stream = [parts](Call& call, const v1::StreamQueryRequest& request, Wire& wire) {
    return RunStreamQuery(parts.engine, call, request, wire);
  };
  const auto transaction = [parts](Call& call, Wire& wire) {
    return AnswerWith(RunTransaction(parts.engine, call, wire, wire));
  };
  const auto session = [parts](Call& call, Wire& wire) {
    return AnswerWith(RunSession(parts.engine, call, wire, wire));
  };
  const auto copy_in = [parts](Call& call, Wire& wire) {
    return AnswerWith(RunCopyIn(parts.engine, call, wire));
  };
  const auto copy_out = [parts](Call& call, const v1::CopyOutRequest& request, Wire& wire) {
    return RunCopyOut(parts.engine, call, request, wire);
  };
  const auto listen = [parts](Call& call, const v1::ListenRequest& request, Wire& wire) {
    return RunListen(parts.engine, parts.notifications, call, request, wire);
  };
  const auto get_write = [parts](Call& call, const v1::GetWriteRequest& request, Wire&) {
    return GetWrite(parts, call, request);
  };
  return {
      dispatcher.OnLoop("DatabaseService.Query", Rpc::kQuery, WithRequest<v1::QueryRequest>(query)),
      dispatcher.OnLoop("DatabaseService.Batch", Rpc::kBatch, WithRequest<v1::BatchRequest>(batch)),
      dispatcher.OnLoop("DatabaseService.StreamQuery", Rpc::kStreamQuery,
                        WithRequest<v1::StreamQueryRequest>(stream)),
      dispatcher.OnLoop("DatabaseService.Transaction", Rpc::kTransaction, transaction),
      dispatcher.OnLoop("DatabaseService.Session", Rpc::kSession, session),
      dispatcher.OnLoop("DatabaseService.CopyIn", Rpc::kCopyIn, copy_in),
      dispatcher.OnLoop("DatabaseService.CopyOut", Rpc::kCopyOut,
                        WithRequest<v1::CopyOutRequest>(copy_out)),
      dispatcher.OnLoop("DatabaseService.Listen", Rpc::kListen,
                        WithRequest<v1::ListenRequest>(listen)),
      dispatcher.OnLoop("DatabaseService.Multiplex", Rpc::kMultiplex, multiplex),
      dispatcher.OnLoop("DatabaseService.GetWrite", std::nullopt,
                        WithRequest<v1::GetWriteRequest>(get_write)),
  };
}

std::vector<Route> AdminRoutes(Dispatcher& dispatcher, RouteParts parts) {
  const auto reset = [parts](Call& call, const Message&, Wire&) { return ResetPool(parts, call); };
  const auto adopt = [parts](Call& call, const Message&, Wire&) {
    return parts.writes.Adopt(call, BudgetOf(call, parts).stop());
  };
  return {
      dispatcher.OnLoop("AdminService.ResetPool", std::nullopt,
                        WithRequest<v1::ResetPoolRequest>(reset)),
      dispatcher.OnLoop("AdminService.ListDeadLetters", std::nullopt,
                        OnDeadLetters(parts, &DeadLetters::List)),
      dispatcher.OnLoop("AdminService.RetryDeadLetters", std::nullopt,
                        OnDeadLetters(parts, &DeadLetters::Retry)),
      dispatcher.OnLoop("AdminService.DropDeadLetters", std::nullopt,
                        OnDeadLetters(parts, &DeadLetters::Drop)),
      dispatcher.OnLoop("AdminService.AdoptSpool", std::nullopt,
                        WithRequest<v1::AdoptSpoolRequest>(adopt)),
  };
}

}  // namespace

std::vector<Route> Routes(Dispatcher& dispatcher, RouteParts parts) {
  std::vector<Route> routes = SqlRoutes(dispatcher, parts);
  std::ranges::move(AdminRoutes(dispatcher, parts), std::back_inserter(routes));
  const SharedStats& stats = parts.engine.stats();
  routes.push_back(dispatcher.AtOnce("DatabaseService.Health", [&stats](Wire& wire) {
    return Report<v1::HealthRequest>(stats, wire, ReportHealth);
  }));
  routes.push_back(dispatcher.AtOnce("DatabaseService.Stats", [&stats](Wire& wire) {
    return Report<v1::StatsRequest>(stats, wire, ReportStats);
  }));
  routes.push_back(dispatcher.OnLoop(ReflectionMethod(), std::nullopt, [](Call& call, Wire& wire) {
    return AnswerWith(Reflect(call, wire));
  }));
  return routes;
}

}  // namespace pgkeel
