#include "server/writes/ledger/keyed_write.h"

#include <fmt/core.h>

#include <utility>

#include "server/runtime/aside.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxKeyBytes = 256;

std::optional<Failure> CheckKeyable(const v1::BatchRequest& request) {
  if (request.write().idempotency_key().empty()) {
    return InvalidRequest(
        "buffer_if_unavailable needs an idempotency key.",
        "Set write.idempotency_key, which keeps a replay from applying it twice.");
  }
  if (request.independent()) {
    return InvalidRequest("An independent batch cannot have an idempotency key.",
                          "Make the batch atomic, or send each statement as a keyed Query.");
  }
  if (request.options().read_only()) {
    return InvalidRequest("A read-only call cannot have an idempotency key.",
                          "Leave the key out: a read-only call is always safe to repeat.");
  }
  return CheckKey(request.write().idempotency_key());
}

}  // namespace

std::optional<Failure> CheckKey(const std::string& key) {
  if (!key.empty() && key.size() <= kMaxKeyBytes && key.find('\0') == std::string::npos)
    return std::nullopt;
  return InvalidRequest(
      fmt::format("An idempotency key must be 1 to {} bytes, with no NUL.", kMaxKeyBytes),
      "Use a UUID, or a hash of what identifies the write.");
}

Task<Fallible<KeyedWrite>> PlanWrite(Engine& engine, Call& call, const v1::BatchRequest& request,
                                     bool is_batch) {
  if (call.origin().read_only) co_return CallerIsReadOnly("it cannot make a keyed write.");
  if (auto failure = CheckKeyable(request)) co_return *std::move(failure);
  auto setup = PlanCall(request.options(), call.origin());
  if (!setup.ok()) co_return std::move(setup.failure());
  setup->keyed = true;
  setup->packing = Packing::kValues;  // as the ledger stores them
  const Budget budget = engine.BudgetFor(call, *setup, {});
  Planner planner(engine.planning(), call, budget, *setup,
                  is_batch ? RunsIn::kSharedTransaction : RunsIn::kOwnTransaction);
  auto planned = co_await planner.PlanBatch(request.statements());
  if (!planned.ok()) co_return std::move(planned.failure());
  for (std::uint32_t i = 0; i < planned->size(); ++i) {
    if ((*planned)[i].kind.scope != Classification::Scope::kStandalone) continue;
    Failure failure = InvalidRequest(
        "This statement cannot run inside a transaction, so it cannot have an idempotency key.",
        "Send it through Query without a key.");
    failure.set_statement_index(i);
    co_return failure;
  }
  std::size_t scalars = 0;
  for (const PlannedStatement& statement : *planned) scalars += statement.shape.scalars;
  // Without the caller's settings, so that a repeat is one although the callers file has changed.
  const CallSetup asked = *PlanCall(request.options(), {.own = call.origin().own});
  std::string hash;
  const std::function<void()> make_hash = [&] { hash = RequestHash(*planned, asked); };
  if (scalars > kManyScalars) {
    co_await RunAside(call.loop(), make_hash);
  } else {
    make_hash();
  }
  KeyedWrite write{.key = request.write().idempotency_key(),
                   .hash = std::move(hash),
                   .setup = std::move(*setup),
                   .statements = std::move(*planned)};
  co_return write;
}

}  // namespace pgkeel
