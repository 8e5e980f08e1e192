#include "server/front/grpc/admin_routes.h"

#include <optional>
#include <utility>

#include "server/front/grpc/route_bodies.h"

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

Task<Fallible<v1::ResumeResponse>> Resume(RouteParts parts, Call& call) {
  const TimePoint deadline = BudgetOf(call, parts).stop();
  co_return co_await parts.pools.Resume(call, deadline);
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

}  // namespace

std::vector<Route> AdminRoutes(Dispatcher& dispatcher, RouteParts parts) {
  const auto reset = [parts](Call& call, const auto&, Wire&) { return ResetPool(parts, call); };
  const auto adopt = [parts](Call& call, const auto&, Wire&) {
    return parts.writes.Adopt(call, BudgetOf(call, parts).stop());
  };
  const auto pause = [parts](Call& call, const v1::PauseRequest& request, Wire&) {
    return Pause(parts, call, request);
  };
  const auto resume = [parts](Call& call, const auto&, Wire&) { return Resume(parts, call); };
  CallMonitor& monitor = parts.engine.monitor();
  const auto calls = [&monitor](Call&, const auto&, Wire&) {
    return Immediately(monitor.ListCalls());
  };
  const auto cancel = [parts, &monitor](Call& call, const v1::CancelCallRequest& request, Wire&) {
    return monitor.Cancel(call, request.id(), BudgetOf(call, parts).stop());
  };
  const auto statements = [&monitor](Call&, const v1::ListStatementsRequest& request, Wire&) {
    return Immediately(monitor.ListStatements(request));
  };
  return {
      dispatcher.OnLoop("AdminService.Pause", std::nullopt, WithRequest<v1::PauseRequest>(pause)),
      dispatcher.OnLoop("AdminService.Resume", std::nullopt,
                        WithRequest<v1::ResumeRequest>(resume)),
      dispatcher.OnLoop("AdminService.ListCalls", std::nullopt,
                        WithRequest<v1::ListCallsRequest>(calls)),
      dispatcher.OnLoop("AdminService.CancelCall", std::nullopt,
                        WithRequest<v1::CancelCallRequest>(cancel)),
      dispatcher.OnLoop("AdminService.ListStatements", std::nullopt,
                        WithRequest<v1::ListStatementsRequest>(statements)),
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

}  // namespace pgkeel
