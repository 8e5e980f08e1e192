// What each RPC of AdminService does.
#include <optional>
#include <utility>

#include "server/front/grpc/route_bodies.h"
#include "server/telemetry/reports.h"

namespace pgkeel {
namespace {

constexpr Duration kDefaultPauseLimit = 60s;
constexpr Duration kMaxPauseLimit = 1h;

template <typename Response>
Task<Fallible<Response>> Immediately(Response response) {
  co_return response;
}

Task<Fallible<v1::PauseResponse>> Pause(RouteParts parts, Call& call,
                                        const v1::PauseRequest& request) {
  std::optional<Duration> limit;
  if (request.has_limit()) {
    if (auto failure = ReadDuration(request.limit(), "limit", limit)) co_return *std::move(failure);
    if (limit > kMaxPauseLimit)
      co_return InvalidRequest("A pause may last at most an hour.",
                               "Give a shorter limit, and pause again to extend it.");
  }
  const TimePoint deadline = BudgetOf(call, parts).stop();
  co_return co_await parts.pools.pauser().Pause(call, deadline, limit.value_or(kDefaultPauseLimit));
}

Task<Fallible<v1::ResumeResponse>> Resume(RouteParts parts, Call& call,
                                          const v1::ResumeRequest& /*request*/) {
  const TimePoint deadline = BudgetOf(call, parts).stop();
  co_return co_await parts.pools.Resume(call, deadline);
}

Task<Fallible<v1::ResetPoolResponse>> ResetPool(RouteParts parts, Call& call,
                                                const v1::ResetPoolRequest& /*request*/) {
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

}  // namespace

std::vector<Route> AdminRoutes(Dispatcher& dispatcher, RouteParts parts) {
  std::vector<Route> routes;
  const auto add = [&](const std::string& method, Dispatcher::Body body) {
    routes.push_back(
        dispatcher.OnLoop(("AdminService." + method).c_str(), std::nullopt, std::move(body)));
  };
  CallMonitor& monitor = parts.engine.monitor();
  add("Pause", Serving(parts, Pause));
  add("Resume", Serving(parts, Resume));
  add("ResetPool", Serving(parts, ResetPool));
  add("ListCalls", WithRequest<v1::ListCallsRequest>([&monitor](Call&, const auto&, Wire&) {
        return Immediately(monitor.ListCalls());
      }));
  add("CancelCall",
      WithRequest<v1::CancelCallRequest>([parts, &monitor](Call& call, const auto& request, Wire&) {
        return monitor.Cancel(call, request.id(), BudgetOf(call, parts).stop());
      }));
  add("ListStatements",
      WithRequest<v1::ListStatementsRequest>([&monitor](Call&, const auto& request, Wire&) {
        return Immediately(monitor.ListStatements(request));
      }));
  add("ListCallers", WithRequest<v1::ListCallersRequest>([parts](Call&, const auto&, Wire&) {
        return Immediately(ReportCallers(parts.engine.config(), parts.engine.stats().Read()));
      }));
  add("Reload", WithRequest<v1::ReloadRequest>([parts](Call& call, const auto&, Wire&) {
        return parts.settings.Reload(call, BudgetOf(call, parts).stop());
      }));
  add("GetConfig", WithRequest<v1::GetConfigRequest>([parts](Call&, const auto&, Wire&) {
        return Immediately(parts.settings.Show());
      }));
  add("ListDeadLetters", OnDeadLetters(parts, &DeadLetters::List));
  add("RetryDeadLetters", OnDeadLetters(parts, &DeadLetters::Retry));
  add("DropDeadLetters", OnDeadLetters(parts, &DeadLetters::Drop));
  add("AdoptSpool", WithRequest<v1::AdoptSpoolRequest>([parts](Call& call, const auto&, Wire&) {
        return parts.writes.Adopt(call, BudgetOf(call, parts).stop());
      }));
  return routes;
}

}  // namespace pgkeel
