#include "server/exchange/engine.h"

#include <algorithm>

#include "server/exchange/reruns.h"
#include "server/policy/proto_time.h"

namespace pgkeel {

void Stamp(const SharedStats& stats, TimePoint arrival, Failure& failure) {
  SetDuration(Clock::now() - arrival, *failure.mutable_duration());
  const auto [state, circuit] = stats.Read(
      [](const Snapshot& now) { return std::pair(now.health.state, now.health.circuit); });
  failure.set_state(state);
  failure.set_circuit(circuit);
}

Engine::Engine(const Config& config, PoolManager& pools, Tracer& tracer, SharedStats& stats,
               Log& log)
    : context_{.config = config, .stats = stats},
      planning_{.config = config},
      queue_(pools.queue()),
      health_(pools.health()),
      monitor_(config, tracer, stats, log) {
  pools.pool().OnOpened([this](const PooledConnection& opened) {
    if (opened.facts().callers && !opened.facts().reads_functions) return;
    planning_.classifier.SetBuiltInFunctions(opened.facts().built_in_functions);
    context_.innocent_functions.Set(opened.facts().built_in_functions,
                                    opened.facts().added_functions);
  });
}

Budget Engine::BudgetFor(const Call& call, const CallSetup& setup, Statements statements) const {
  const TimeConfig time = TimeFor(call);
  BudgetRequest request{.start = call.arrival(),
                        .deadline = call.deadline(),
                        .timeout = setup.timeout,
                        .long_lived = setup.lease_kind != LeaseKind::kBrief};
  if (statements.empty()) request.adaptive = time.base_timeout;
  const bool degraded = health_.lifecycle().state() == v1::LIFECYCLE_STATE_DEGRADED;
  for (const PlannedStatement& statement : statements) {
    request.adaptive =
        std::max(request.adaptive, AdaptiveLimit(time, statement.kind.complexity, degraded));
  }
  return {time, request};
}

void Engine::BeginWork(Call& call, Statements statements, TimePoint began, const Budget& budget) {
  call.activity().budget_end = budget.end();
  CallWork& work = call.activity().work;
  work.statements.clear();
  for (const PlannedStatement& statement : statements)
    work.statements.push_back({statement.kind.shape});
  work.began = began;
  work.in_database = work.with_caller = 0s;
  work.open = true;
  work.unknown = false;
}

Task<std::optional<Failure>> Engine::Run(Call& call, const Budget& budget, const CallSetup& setup,
                                         Statements statements, const Work& work,
                                         v1::CallInfo& info, const LeaseWatch* watch) {
  Activity& activity = call.activity();
  const TimePoint since = call.origin().own ? Clock::now() : call.arrival();
  if (!activity.work.open)
    BeginWork(call, setup.own_statements ? Statements() : statements, since, budget);
  monitor_.List(call, activity.work.began);
  std::optional<Failure> failure =
      co_await RunOnLeases(call, budget, setup, statements, work, info, watch);
  if (call.origin().own) {
    monitor_.EndWork(call, failure ? &*failure : nullptr);
    activity.listing.reset();
  }
  co_return failure;
}

Task<std::optional<Failure>> Engine::RunOnLeases(Call& call, const Budget& budget,
                                                 const CallSetup& setup, Statements statements,
                                                 const Work& work, v1::CallInfo& info,
                                                 const LeaseWatch* watch) {
  const Shape* first = statements.empty() ? nullptr : statements.front().kind.shape.get();
  LeaseTerms terms{.key = {.login = setup.login},
                   .context = setup.PoolContext(),
                   .fingerprint = first == nullptr ? 0 : first->fingerprint,
                   .kind = setup.lease_kind,
                   .leak_limit = setup.leak_limit,
                   .patient = setup.waits_for_database.value_or(config().time.wait_for_database)};
  Reruns reruns(setup, terms);
  Duration queued{};
  TimePoint not_before = kLongAgo;
  while (true) {
    const TimePoint asked = Clock::now();
    if (asked < not_before) co_await call.Sleep(not_before);
    Fallible<Lease> lease = co_await queue_.Acquire(call, budget, terms);
    if (!lease.ok()) co_return reruns.Conclude(std::move(lease.failure()));
    if (watch != nullptr && !watch->database.empty() &&
        !lease->connection<Connection>().facts().IsDatabase(watch->database)) {
      co_return Transient(v1::FAILURE_CODE_SPOOL_UNAVAILABLE,
                          "A connection reached another database.",
                          "Point every host in DATABASE_URL at the same database.");
    }
    const TimePoint granted = Clock::now();
    queued += granted - asked;

    Exchange exchange(context_, call, budget, setup, std::move(*lease));
    Stopped stop;
    if (setup.lease_kind != LeaseKind::kBrief && exchange.connection().scan_rule().owed())
      stop = co_await exchange.ClearLeftovers();
    std::optional<Failure> failure;
    if (stop) {
      failure = exchange.Explain(*stop, 0, 1);
    } else {
      failure = co_await work(exchange);
    }
    SetDuration(queued, *info.mutable_queue_time());
    SetDuration(Clock::now() - granted, *info.mutable_execution_time());
    SetDuration(exchange.frame().statement_timeout(), *info.mutable_statement_timeout());
    if (exchange.flight().timed_out() && budget.limit() == Budget::Limit::kAdaptive &&
        std::ranges::none_of(statements, [](const auto& s) { return s.kind.explain_analyze; })) {
      health_.AdaptiveLimitFired();
    }
    if (!failure) co_return failure;

    const Reruns::When when = reruns.After(exchange, *failure);
    if (when == Reruns::When::kAfterAPause)
      not_before = Clock::now() + config().health.probe_interval;
    if (when == Reruns::When::kNoMore || not_before >= budget.stop()) {
      if (watch != nullptr) watch->on_failure(exchange, *failure);
      co_return reruns.Conclude(*std::move(failure));
    }
  }
}

}  // namespace pgkeel
