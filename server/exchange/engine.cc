#include "server/exchange/engine.h"

#include <algorithm>

#include "server/policy/proto_time.h"

namespace pgkeel {
namespace {

constexpr int kMaxLeases = 3;

}  // namespace

void Stamp(const SharedStats& stats, TimePoint arrival, Failure& failure) {
  SetDuration(Clock::now() - arrival, *failure.mutable_duration());
  const auto [state, circuit] = stats.Read(
      [](const Snapshot& now) { return std::pair(now.health.state, now.health.circuit); });
  failure.set_state(state);
  failure.set_circuit(circuit);
}

Engine::Engine(const Config& config, PoolManager& pools, SharedStats& stats)
    : context_{.config = config, .stats = stats, .baseline = Baseline(config)},
      queue_(pools.queue()),
      health_(pools.health()) {
  pools.pool().OnOpened([this](const Connection& opened) {
    classifier_.SetBuiltInFunctions(opened.facts().built_in_functions);
  });
}

Budget Engine::BudgetFor(const Call& call, const CallSetup& setup, Statements statements) const {
  BudgetRequest request{.start = call.arrival(),
                        .deadline = call.deadline(),
                        .timeout = setup.timeout,
                        .long_lived = setup.lease_kind != LeaseKind::kBrief};
  const bool degraded = health_.lifecycle().state() == v1::LIFECYCLE_STATE_DEGRADED;
  for (const PlannedStatement& statement : statements) {
    request.adaptive = std::max(
        request.adaptive, AdaptiveLimit(context_.config.time, statement.kind.complexity, degraded));
  }
  return {context_.config.time, request};
}

Task<std::optional<Failure>> Engine::Run(Call& call, const Budget& budget, const CallSetup& setup,
                                         Statements statements, const Work& work,
                                         v1::CallInfo& info, const LeaseWatch* watch) {
  LeaseTerms terms{.fingerprint = statements.empty() ? 0 : statements.front().kind.fingerprint,
                   .kind = setup.lease_kind,
                   .leak_limit = setup.leak_limit};
  Duration queued{};
  for (int leases = 1;; ++leases) {
    const TimePoint asked = Clock::now();
    Fallible<Lease> lease = co_await queue_.Acquire(call, budget, terms);
    if (!lease.ok()) co_return std::move(lease.failure());
    if (watch != nullptr && !watch->database.empty() &&
        watch->database != lease->connection().database()) {
      co_return Transient(v1::FAILURE_CODE_SPOOL_UNAVAILABLE,
                          "A connection reached another database.",
                          "Point every host in DATABASE_URL at the same database.");
    }
    const TimePoint granted = Clock::now();
    queued += granted - asked;

    Exchange exchange(context_, call, budget, setup, std::move(*lease));
    bool ready = setup.lease_kind == LeaseKind::kBrief || !exchange.connection().scan_rule().owed();
    if (!ready) ready = co_await exchange.ClearLeftovers();
    std::optional<Failure> failure;
    if (ready) {
      failure = co_await work(exchange);
    } else {
      failure = exchange.flight().Explain(0, 1);
    }
    SetDuration(queued, *info.mutable_queue_time());
    SetDuration(Clock::now() - granted, *info.mutable_execution_time());
    SetDuration(exchange.frame().statement_timeout(), *info.mutable_statement_timeout());
    if (exchange.flight().timed_out() && budget.limit() == Budget::Limit::kAdaptive &&
        std::ranges::none_of(statements, [](const auto& s) { return s.kind.explain_analyze; })) {
      health_.AdaptiveLimitFired();
    }
    if (!failure) co_return failure;

    const bool found_dead = (exchange.flight().found_dead() && HadNoEffect(failure->outcome()) &&
                             !exchange.flight().Halted()) ||
                            (failure->code() == v1::FAILURE_CODE_CONNECTION_FAILED &&
                             failure->outcome() == v1::OUTCOME_NOT_EXECUTED);
    // A stream or transaction may already have told its caller something.
    const bool moves = exchange.flight().should_move() && HadNoEffect(failure->outcome()) &&
                       !terms.wants_writable && terms.kind == LeaseKind::kBrief;
    if ((!found_dead && !moves) || leases == kMaxLeases) {
      if (watch != nullptr) watch->on_failure(exchange, *failure);
      co_return failure;
    }
    terms.wants_writable |= moves;
  }
}

}  // namespace pgkeel
