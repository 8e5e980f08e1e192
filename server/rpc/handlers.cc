#include "server/rpc/handlers.h"

#include <fmt/core.h>

#include <utility>

#include "server/runtime/require.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxRequestIdBytes = 128;

const google::protobuf::MethodDescriptor* FindMethod(const char* name) {
  const auto* method = google::protobuf::DescriptorPool::generated_pool()->FindMethodByName(
      std::string("pgkeel.v1.") + name);
  Require(method != nullptr, "every route names a method of the API");
  return method;
}

}  // namespace

Handlers::Handlers(Loop& loop, const Config& config, Executor& executor, PoolManager& pools,
                   Board& board, Log& log)
    : loop_(loop), config_(config), executor_(executor), pools_(pools), board_(board), log_(log) {}

std::vector<Route> Handlers::Routes() {
  return {
      OnLoop("DatabaseService.Query", Rpc::kQuery, &Handlers::Query),
      OnLoop("DatabaseService.StreamQuery", Rpc::kStreamQuery, &Handlers::StreamQuery),
      OnLoop("DatabaseService.Batch", Rpc::kBatch, &Handlers::Batch),
      OnLoop("DatabaseService.Transaction", Rpc::kTransaction, &Handlers::Transaction),
      AtOnce<v1::HealthRequest>("DatabaseService.Health", ReportHealth),
      AtOnce<v1::StatsRequest>("DatabaseService.Stats", ReportStats),
      OnLoop("AdminService.ResetPool", std::nullopt, &Handlers::ResetPool),
  };
}

Route Handlers::OnLoop(const char* method, std::optional<Rpc> rpc, Body body) {
  return {FindMethod(method), [this, rpc, body](const WirePtr& wire) {
            // Counted first, so that shutdown either sees this call or has it refused.
            ++running_;
            if (refusing_) {
              Fail(*wire, rpc, ShuttingDown());
              --running_;
              return;
            }
            loop_.Post([this, wire, rpc, body] { loop_.Spawn(Run(wire, rpc, body)); });
          }};
}

// Answers from the board on the transport's thread, however busy the loop is.
template <typename Request, typename Response>
Route Handlers::AtOnce(const char* method, Response (*report)(const Snapshot&, const Instant&)) {
  return {FindMethod(method), [this, report](const WirePtr& wire) {
            Request request;
            if (auto failure = wire->Take(request)) {
              Fail(*wire, std::nullopt, *std::move(failure));
              return;
            }
            const Snapshot snapshot = board_.Read();
            const Response response = report(snapshot, Instant());
            wire->Finish(&response);
          }};
}

Task<> Handlers::Run(WirePtr wire, std::optional<Rpc> rpc, Body body) {
  Origin origin{.rpc = rpc.value_or(Rpc::kQuery),
                .request_id = ClipUtf8(wire->Header("x-request-id"), kMaxRequestIdBytes),
                .peer = wire->peer()};
  if (origin.request_id.empty()) origin.request_id = std::to_string(++last_request_);
  Call call(loop_, std::move(origin), wire->arrival(), wire->deadline());
  if (interrupted_by_) call.Interrupt(Call::Interruption::kShutdown, *interrupted_by_);
  calls_.insert(&call);
  wire->Attach(&call);
  std::optional<Failure> failure = co_await (this->*body)(call, *wire);
  wire->Attach(nullptr);
  calls_.erase(&call);
  if (failure) {
    if (log_.debugging()) {
      log_.Debug("call_failed", "A call failed",
                 {{"request", call.origin().request_id},
                  {"code", Name(failure->code())},
                  {"outcome", Name(failure->outcome())},
                  {"sqlstate", failure->postgres().sqlstate()}});
    }
    Fail(*wire, rpc, *std::move(failure));
  }
  --running_;
}

void Handlers::InterruptAll(TimePoint answer_by) {
  interrupted_by_ = answer_by;
  for (Call* call : calls_) call->Interrupt(Call::Interruption::kShutdown, answer_by);
}

// Before the answer leaves, so that a caller who then asks for Stats finds its call there.
void Handlers::Count(const Wire& wire, std::optional<Rpc> rpc, v1::FailureCode code) {
  if (!rpc) return;
  const Duration taken = Clock::now() - wire.arrival();
  board_.Update([&](Snapshot& snapshot) {
    CallFigures& calls = snapshot.calls.at(static_cast<std::size_t>(*rpc));
    ++calls.by_code.at(code);
    calls.durations.Observe(taken);
  });
}

void Handlers::Fail(Wire& wire, std::optional<Rpc> rpc, Failure failure) {
  Stamp(board_, wire.arrival(), failure);
  Count(wire, rpc, failure.code());
  wire.Fail(failure);
}

template <typename Response>
std::optional<Failure> Handlers::Answer(Wire& wire, std::optional<Rpc> rpc,
                                        Fallible<Response> response) {
  if (!response.ok()) return std::move(response.failure());
  Count(wire, rpc, v1::FAILURE_CODE_UNSPECIFIED);
  wire.Finish(&*response);
  return std::nullopt;
}

Task<std::optional<Failure>> Handlers::Query(Call& call, Wire& wire) {
  v1::QueryRequest request;
  if (auto failure = wire.Take(request)) co_return failure;
  auto response = co_await executor_.Query(call, request);
  co_return Answer(wire, Rpc::kQuery, std::move(response));
}

Task<std::optional<Failure>> Handlers::Batch(Call& call, Wire& wire) {
  v1::BatchRequest request;
  if (auto failure = wire.Take(request)) co_return failure;
  auto response = co_await executor_.Batch(call, request);
  co_return Answer(wire, Rpc::kBatch, std::move(response));
}

Task<std::optional<Failure>> Handlers::StreamQuery(Call& call, Wire& wire) {
  v1::StreamQueryRequest request;
  std::optional<Failure> failure = wire.Take(request);
  if (!failure) failure = co_await executor_.StreamQuery(call, request, wire);
  if (failure) co_return failure;
  Count(wire, Rpc::kStreamQuery, v1::FAILURE_CODE_UNSPECIFIED);
  wire.Finish(nullptr);
  co_return std::nullopt;
}

Task<std::optional<Failure>> Handlers::Transaction(Call& call, Wire& wire) {
  std::optional<Failure> failure = co_await executor_.Transaction(call, wire, wire);
  if (failure) co_return failure;
  Count(wire, Rpc::kTransaction, v1::FAILURE_CODE_UNSPECIFIED);
  wire.Finish(nullptr);
  co_return std::nullopt;
}

Task<std::optional<Failure>> Handlers::ResetPool(Call& call, Wire& wire) {
  v1::ResetPoolRequest request;
  if (auto failure = wire.Take(request)) co_return failure;
  const BudgetRequest time{
      .start = call.arrival(), .deadline = call.deadline(), .adaptive = config_.time.base_timeout};
  const TimePoint deadline = Budget(config_.time, time).stop();
  Fallible<v1::ResetPoolResponse> response = co_await pools_.Reset(deadline);
  co_return Answer(wire, std::nullopt, std::move(response));
}

}  // namespace pgkeel
