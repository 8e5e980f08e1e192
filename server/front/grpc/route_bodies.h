// Turns the functions that serve RPCs into what the dispatcher runs.
#ifndef PGKEEL_SERVER_FRONT_GRPC_ROUTE_BODIES_H_
#define PGKEEL_SERVER_FRONT_GRPC_ROUTE_BODIES_H_

#include <memory>
#include <optional>
#include <utility>

#include "server/front/grpc/routes.h"
#include "server/front/grpc/wire.h"

namespace pgkeel {

template <typename Response>
Task<Answer> AnswerWith(Task<Fallible<Response>> work) {
  Fallible<Response> response = co_await work;
  if (!response.ok()) co_return std::move(response.failure());
  co_return std::unique_ptr<google::protobuf::Message>(
      std::make_unique<Response>(std::move(*response)));
}

// For an RPC that sends its own responses.
inline Task<Answer> AnswerWith(Task<std::optional<Failure>> work) {
  std::optional<Failure> failure = co_await work;
  if (failure) co_return *std::move(failure);
  co_return std::unique_ptr<google::protobuf::Message>();
}

template <typename Request, typename Serve>
Task<Answer> ReadAndServe(Serve serve, Call& call, Wire& wire) {
  // A large request is decoded on another thread.
  while (wire.Poll() == MessageReader::State::kWaiting) co_await call.wakeup().WaitUntil(kNever);
  Request request;
  if (auto failure = wire.Take(request)) co_return *std::move(failure);
  co_return co_await AnswerWith(serve(call, request, wire));
}

// The body of an RPC with one request, which `serve` gets between the call and its wire.
template <typename Request, typename Serve>
Dispatcher::Body WithRequest(Serve serve) {
  return [serve](Call& call, Wire& wire) { return ReadAndServe<Request>(serve, call, wire); };
}

// The same for a function that needs no wire.
template <typename Request, typename Response>
Dispatcher::Body Serving(RouteParts parts, Task<Response> (*serve)(RouteParts, Call&, Request&)) {
  return WithRequest<std::remove_const_t<Request>>(
      [parts, serve](Call& call, Request& request, Wire&) { return serve(parts, call, request); });
}

Task<Fallible<v1::QueryResponse>> ServeQuery(RouteParts parts, Call& call,
                                             v1::QueryRequest& request);
Task<Fallible<v1::BatchResponse>> ServeBatch(RouteParts parts, Call& call,
                                             const v1::BatchRequest& request);
// Ends only once all of its calls have. Nothing if the caller ended it.
Task<std::optional<Failure>> RunMultiplex(Dispatcher& dispatcher, RouteParts parts, Call& call,
                                          Wire& wire);
std::vector<Route> AdminRoutes(Dispatcher& dispatcher, RouteParts parts);

// Of a call that carries no SQL.
inline Budget BudgetOf(const Call& call, RouteParts parts) {
  const TimeConfig& time = parts.engine.config().time;
  return {time,
          {.start = call.arrival(), .deadline = call.deadline(), .adaptive = time.base_timeout}};
}

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_ROUTE_BODIES_H_
