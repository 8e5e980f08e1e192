#include "server/front/grpc/routes.h"

#include <algorithm>
#include <iterator>
#include <utility>

#include "server/calls/calls.h"
#include "server/front/grpc/route_bodies.h"
#include "server/front/grpc/transport.h"
#include "server/telemetry/reports.h"

namespace pgkeel {
namespace {

template <typename Request, typename Response>
Answer Report(const SharedStats& stats, Wire& wire,
              Response (*report)(const Snapshot&, const Instant&)) {
  Request request;
  if (auto failure = wire.Take(request)) return *std::move(failure);
  return std::unique_ptr<google::protobuf::Message>(
      std::make_unique<Response>(report(stats.Read(), Instant())));
}

Task<Fallible<v1::GetWriteResponse>> GetWrite(RouteParts parts, Call& call,
                                              const v1::GetWriteRequest& request) {
  const Budget budget = BudgetOf(call, parts);
  co_return co_await parts.writes.GetWrite(call, budget, request);
}

std::vector<Route> SqlRoutes(Dispatcher& dispatcher, RouteParts parts) {
  const auto multiplex = [&dispatcher, parts](Call& call, Wire& wire) {
    return AnswerWith(RunMultiplex(dispatcher, parts, call, wire));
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
  return {
      dispatcher.OnLoop("DatabaseService.Query", Rpc::kQuery, Serving(parts, ServeQuery)),
      dispatcher.OnLoop("DatabaseService.Batch", Rpc::kBatch, Serving(parts, ServeBatch)),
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
      dispatcher.OnLoop("DatabaseService.GetWrite", std::nullopt, Serving(parts, GetWrite)),
  };
}

}  // namespace

Task<Fallible<v1::QueryResponse>> ServeQuery(RouteParts parts, Call& call,
                                             v1::QueryRequest& request) {
  return HasWriteOptions(request.write()) ? parts.writes.Query(call, std::move(request))
                                          : RunQuery(parts.engine, call, request);
}

Task<Fallible<v1::BatchResponse>> ServeBatch(RouteParts parts, Call& call,
                                             const v1::BatchRequest& request) {
  return HasWriteOptions(request.write()) ? parts.writes.Write(call, request, /*is_batch=*/true)
                                          : RunBatch(parts.engine, call, request);
}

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
  for (const auto* method : ReflectionMethods()) {
    routes.push_back(dispatcher.OnLoop(method, std::nullopt, [](Call& call, Wire& wire) {
      return AnswerWith(Reflect(call, wire));
    }));
  }
  return routes;
}

}  // namespace pgkeel
