// What each RPC does.
#include <utility>

#include "server/rpc/handlers.h"
#include "server/rpc/reflection.h"

namespace pgkeel {
namespace {

template <typename Response>
std::unique_ptr<google::protobuf::Message> Boxed(Response response) {
  return std::make_unique<Response>(std::move(response));
}

template <typename Request, typename Response>
using DeadLetterAction = Task<Fallible<Response>> (DeadLetters::*)(Call&, TimePoint,
                                                                   const Request&);

template <typename Request, typename Response>
Task<Fallible<Response>> Act(Writes& writes, DeadLetterAction<Request, Response> action, Call& call,
                             TimePoint deadline, const Request& request) {
  Fallible<DeadLetters> letters = writes.dead_letters();
  if (!letters.ok()) co_return std::move(letters.failure());
  co_return co_await ((*letters).*action)(call, deadline, request);
}

}  // namespace

template <typename Request, typename Serve>
Handlers::Body Handlers::Unary(Serve run) {
  return [run](Call& call, Wire& wire) { return RunUnary<Request>(run, call, wire); };
}

template <typename Request, typename Serve>
Task<Handlers::Answer> Handlers::RunUnary(Serve run, Call& call, Wire& wire) {
  Request request;
  if (auto failure = wire.Take(request)) co_return *std::move(failure);
  auto response = co_await run(call, request);
  if (!response.ok()) co_return std::move(response.failure());
  co_return Boxed(std::move(*response));
}

template <typename Request, typename Response>
Handlers::Answer Handlers::Report(Wire& wire,
                                  Response (*report)(const Snapshot&, const Instant&)) const {
  Request request;
  if (auto failure = wire.Take(request)) return *std::move(failure);
  const Snapshot snapshot = board_.Read();
  return Boxed(report(snapshot, Instant()));
}

template <typename Request, typename Response>
Handlers::Body Handlers::OnDeadLetters(
    Task<Fallible<Response>> (DeadLetters::*action)(Call&, TimePoint, const Request&)) {
  return Unary<Request>([this, action](Call& call, const Request& request) {
    return Act(parts_.writes, action, call, BudgetOf(call).stop(), request);
  });
}

std::vector<Route> Handlers::Routes() {
  return {
      OnLoop("DatabaseService.Query", Rpc::kQuery,
             Unary<v1::QueryRequest>([this](Call& call, v1::QueryRequest& request) {
               return HasWriteOptions(request.write())
                          ? parts_.writes.Query(call, std::move(request))
                          : parts_.executor.Query(call, request);
             })),
      OnLoop("DatabaseService.Batch", Rpc::kBatch,
             Unary<v1::BatchRequest>([this](Call& call, const v1::BatchRequest& request) {
               return HasWriteOptions(request.write()) ? parts_.writes.Batch(call, request)
                                                       : parts_.executor.Batch(call, request);
             })),
      OnLoop("DatabaseService.StreamQuery", Rpc::kStreamQuery,
             std::bind_front(&Handlers::StreamQuery, this)),
      OnLoop("DatabaseService.Transaction", Rpc::kTransaction,
             std::bind_front(&Handlers::Transaction, this)),
      OnLoop("DatabaseService.GetWrite", std::nullopt,
             Unary<v1::GetWriteRequest>(std::bind_front(&Handlers::GetWrite, this))),
      AtOnce("DatabaseService.Health",
             [this](Wire& wire) { return Report<v1::HealthRequest>(wire, ReportHealth); }),
      AtOnce("DatabaseService.Stats",
             [this](Wire& wire) { return Report<v1::StatsRequest>(wire, ReportStats); }),
      OnLoop("AdminService.ResetPool", std::nullopt,
             Unary<v1::ResetPoolRequest>(
                 [this](Call& call, const Message& /*request*/) { return ResetPool(call); })),
      OnLoop("AdminService.ListDeadLetters", std::nullopt, OnDeadLetters(&DeadLetters::List)),
      OnLoop("AdminService.RetryDeadLetters", std::nullopt, OnDeadLetters(&DeadLetters::Retry)),
      OnLoop("AdminService.DropDeadLetters", std::nullopt, OnDeadLetters(&DeadLetters::Drop)),
      OnLoop("AdminService.AdoptSpool", std::nullopt,
             Unary<v1::AdoptSpoolRequest>([this](Call& call, const Message& /*request*/) {
               return parts_.writes.Adopt(call, BudgetOf(call).stop());
             })),
      OnLoop(ReflectionMethod(), std::nullopt, std::bind_front(&Handlers::Reflection, this)),
  };
}

Task<Handlers::Answer> Handlers::StreamQuery(Call& call, Wire& wire) {
  v1::StreamQueryRequest request;
  std::optional<Failure> failure = wire.Take(request);
  if (!failure) failure = co_await parts_.executor.StreamQuery(call, request, wire);
  if (failure) co_return *std::move(failure);
  co_return std::unique_ptr<Message>();
}

Task<Handlers::Answer> Handlers::Transaction(Call& call, Wire& wire) {
  std::optional<Failure> failure = co_await parts_.executor.Transaction(call, wire, wire);
  if (failure) co_return *std::move(failure);
  co_return std::unique_ptr<Message>();
}

Task<Handlers::Answer> Handlers::Reflection(Call& call, Wire& wire) {
  std::optional<Failure> failure = co_await Reflect(call, wire, draining_);
  if (failure) co_return *std::move(failure);
  co_return std::unique_ptr<Message>();
}

Task<Fallible<v1::GetWriteResponse>> Handlers::GetWrite(Call& call,
                                                        const v1::GetWriteRequest& request) {
  const Budget budget = BudgetOf(call);
  co_return co_await parts_.writes.GetWrite(call, budget, request);
}

Task<Fallible<v1::ResetPoolResponse>> Handlers::ResetPool(Call& call) {
  const TimePoint deadline = BudgetOf(call).stop();
  co_return co_await parts_.pools.Reset(deadline);
}

Budget Handlers::BudgetOf(const Call& call) const {
  return {config_.time,
          {.start = call.arrival(),
           .deadline = call.deadline(),
           .adaptive = config_.time.base_timeout}};
}

}  // namespace pgkeel
