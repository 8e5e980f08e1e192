#include "server/front/grpc/dispatcher.h"

#include <fmt/core.h>

#include <utility>

#include "server/exchange/engine.h"
#include "server/front/grpc/wire.h"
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

// The others have a span for each of their parts, or run no SQL.
bool IsOneSpan(Rpc rpc) {
  return rpc == Rpc::kQuery || rpc == Rpc::kStreamQuery || rpc == Rpc::kBatch ||
         rpc == Rpc::kCopyIn || rpc == Rpc::kCopyOut;
}

}  // namespace

Route Dispatcher::OnLoop(const char* method, std::optional<Rpc> rpc, Body body) {
  return OnLoop(FindMethod(method), rpc, std::move(body));
}

Route Dispatcher::OnLoop(const google::protobuf::MethodDescriptor* method, std::optional<Rpc> rpc,
                         Body body) {
  const bool needs_admin = method->service()->name() == "AdminService";
  Handler handler{.method = method, .rpc = rpc, .body = std::move(body)};
  // The transport keeps its routes, and so `handler`, for as long as there are calls.
  return {method, [this, needs_admin, handler = std::move(handler)](const WirePtr& arrived) {
            Fallible<Caller> caller = Admit(*arrived, needs_admin);
            if (!caller.ok()) {
              Finish(*arrived, handler.rpc, "", std::move(caller.failure()));
              return;
            }
            arrived->Receive([this, &handler,
                              who = *caller](const WirePtr& wire) { Dispatch(wire, who, handler); },
                             caller->name);
          }};
}

void Dispatcher::Dispatch(const WirePtr& wire, Caller caller, const Handler& handler) {
  // Counted first, so that shutdown either sees this call or has it refused.
  ++running_;
  if (refusing_) {
    Finish(*wire, handler.rpc, caller.name, ShuttingDown());
    --running_;
    return;
  }
  loop_.Post([this, wire, &handler, who = std::move(caller)] {
    Origin origin{.rpc = handler.rpc.value_or(Rpc::kQuery),
                  .caller = who.name,
                  .terms = callers_.For(who.name),
                  .read_only = who.read_only,
                  .admin = who.admin};
    if (!handler.rpc) origin.uncounted_rpc = handler.method->name();
    loop_.Spawn(Run(wire, std::move(origin), handler));
  });
}

Route Dispatcher::AtOnce(const char* method, std::function<Answer(Wire&)> body) {
  auto handle = [this, body = std::move(body)](const WirePtr& arrived) {
    Fallible<Caller> caller = Admit(*arrived, /*needs_admin=*/false);
    if (!caller.ok()) {
      Finish(*arrived, std::nullopt, "", std::move(caller.failure()));
      return;
    }
    arrived->Receive(
        [this, &body](const WirePtr& wire) { Finish(*wire, std::nullopt, "", body(*wire)); });
  };
  return {FindMethod(method), std::move(handle), /*vital=*/true};
}

Fallible<Caller> Dispatcher::Admit(const Wire& wire, bool needs_admin) {
  Fallible<Caller> caller =
      access_.Authenticate(access_.authenticates() ? wire.credentials() : Credentials());
  if (caller.ok() && needs_admin && !caller->admin) {
    caller = Permanent(v1::FAILURE_CODE_PERMISSION_DENIED,
                       fmt::format("The caller {} is not an admin.", caller->name),
                       "Use a token marked admin, or a certificate in PGKEEL_ADMIN_CERTIFICATES.");
  }
  if (!caller.ok()) log_.Warn("access_denied", caller.failure().message(), {{"peer", wire.peer()}});
  return caller;
}

Task<> Dispatcher::Run(WirePtr wire, Origin origin, const Handler& handler) {
  origin.peer = wire->peer();
  origin.trace = Trace::Parse(wire->Header("traceparent"));
  origin.request_id = ClipUtf8(wire->Header("x-request-id"), kMaxRequestIdBytes);
  if (origin.request_id.empty()) origin.request_id = std::to_string(++last_request_);
  const bool is_stream = handler.method->client_streaming() || handler.method->server_streaming();
  MemoryBudget& memory = memory_.For(
      origin.caller, is_stream ? MemoryBudget::Term::kLasting : MemoryBudget::Term::kBrief);
  Call call(loop_, std::move(origin), wire->arrival(), wire->deadline(), &memory);
  if (handler.rpc && IsOneSpan(*handler.rpc)) monitor_.BeginSpan(call, call.arrival());
  if (interrupted_by_) call.Interrupt(Call::Interruption::kShutdown, *interrupted_by_);
  if (draining_) call.AskToLeave();
  calls_.emplace(&call, wire.get());
  wire->Attach(&call);
  Answer answer = co_await handler.body(call, *wire);
  wire->Attach(nullptr);
  calls_.erase(&call);
  monitor_.EndWork(call, answer.ok() ? nullptr : &answer.failure());
  call.activity().listing.reset();
  if (!answer.ok()) LogFailure(call, answer.failure());
  // With a queue, the next call's flight leaves first, and answers then go out in runs.
  if (queue_.waiting() > 0) co_await loop_.Yield();
  Finish(*wire, call.counted() ? std::nullopt : handler.rpc, call.origin().caller,
         std::move(answer));
  --running_;
}

void Dispatcher::LogFailure(const Call& call, const Failure& failure) {
  if (!log_.debugging()) return;
  log_.About(call.origin(), LogLevel::kDebug, "call_failed", "A call failed",
             {{"code", Name(failure.code())},
              {"outcome", Name(failure.outcome())},
              {"sqlstate", failure.postgres().sqlstate()}});
}

void Dispatcher::Conclude(Call& call, Failure* failure) {
  monitor_.EndWork(call, failure);
  stats_.CountCall(call.origin().rpc, call.origin().caller,
                   failure == nullptr ? v1::FAILURE_CODE_UNSPECIFIED : failure->code(),
                   Clock::now() - call.arrival());
  if (failure == nullptr) return;
  LogFailure(call, *failure);
  Stamp(stats_, call.arrival(), *failure);
}

void Dispatcher::Finish(Wire& wire, std::optional<Rpc> rpc, const std::string& caller,
                        Answer answer) {
  // Counted before the answer leaves, so that a caller who then asks for Stats finds its call.
  if (rpc) {
    stats_.CountCall(*rpc, caller,
                     answer.ok() ? v1::FAILURE_CODE_UNSPECIFIED : answer.failure().code(),
                     Clock::now() - wire.arrival());
  }
  if (answer.ok()) {
    wire.Finish(answer->get());
  } else {
    Stamp(stats_, wire.arrival(), answer.failure());
    wire.Fail(answer.failure());
  }
}

void Dispatcher::BeginDrain() {
  draining_ = true;
  for (const auto& [call, wire] : calls_) call->AskToLeave();
}

void Dispatcher::CheckCredentialsAgain() {
  if (!access_.authenticates()) return;
  for (const auto& [call, wire] : calls_) {
    const Rpc rpc = call->origin().rpc;
    if (rpc != Rpc::kSession && rpc != Rpc::kListen && rpc != Rpc::kMultiplex) continue;
    Fallible<Caller> caller = access_.Authenticate(wire->credentials());
    if (!caller.ok() || caller->name != call->origin().caller ||
        caller->read_only != call->origin().read_only)
      call->Interrupt(Call::Interruption::kRevoked, kNever);
  }
}

void Dispatcher::RenewTerms() {
  for (const auto& [call, wire] : calls_) {
    const SharedTerms& terms = callers_.For(call->origin().caller);
    // A session takes its settings and its pinning when it opens.
    const CallerTerms& old = *call->origin().terms;
    if (call->origin().rpc == Rpc::kSession &&
        (old.settings != terms->settings || old.pinning != terms->pinning ||
         old.login != terms->login))
      call->AskToLeave();
    if (call->origin().rpc == Rpc::kSession || call->origin().rpc == Rpc::kMultiplex)
      call->set_terms(terms);
  }
}

void Dispatcher::InterruptAll(TimePoint answer_by) {
  interrupted_by_ = answer_by;
  for (const auto& [call, wire] : calls_) call->Interrupt(Call::Interruption::kShutdown, answer_by);
}

}  // namespace pgkeel
