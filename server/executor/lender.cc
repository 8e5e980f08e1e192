#include "server/executor/lender.h"

#include <algorithm>

#include "server/telemetry/reports.h"

namespace pgkeel {
namespace {

constexpr int kMaxLeases = 3;

bool IsLongLived(const Call& call) {
  return call.origin().rpc == Rpc::kStreamQuery || call.origin().rpc == Rpc::kTransaction;
}

}  // namespace

Lender::Lender(const Config& config, Pool& pool, Vitals& vitals, Board& board)
    : context_{.config = config, .board = board, .baseline = Baseline(config)},
      pool_(pool),
      vitals_(vitals) {}

Budget Lender::BudgetFor(const Call& call, const CallSetup& setup, Statements statements) const {
  BudgetRequest request{.start = call.arrival(),
                        .deadline = call.deadline(),
                        .timeout = setup.timeout,
                        .long_lived = IsLongLived(call)};
  const bool degraded = vitals_.lifecycle().state() == v1::LIFECYCLE_STATE_DEGRADED;
  for (const PlannedStatement& statement : statements) {
    request.adaptive = std::max(
        request.adaptive, AdaptiveLimit(context_.config.time, statement.kind.complexity, degraded));
  }
  return {context_.config.time, request};
}

Task<std::optional<Failure>> Lender::Run(Call& call, const Budget& budget, const CallSetup& setup,
                                         Statements statements, const Script& script,
                                         v1::CallInfo& info, const LeaseWatch* watch) {
  LeaseTerms terms{.fingerprint = statements.front().kind.fingerprint,
                   .long_lived = IsLongLived(call),
                   .leak_limit = setup.leak_limit};
  Duration queued{};
  for (int leases = 1;; ++leases) {
    const TimePoint asked = Clock::now();
    Fallible<Lease> lease = co_await pool_.Acquire(call, budget, terms);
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
    std::optional<Failure> failure = co_await script(exchange);
    SetDuration(queued, *info.mutable_queue_time());
    SetDuration(Clock::now() - granted, *info.mutable_execution_time());
    SetDuration(exchange.frame().statement_timeout(), *info.mutable_statement_timeout());
    if (exchange.timed_out() && budget.limit() == Budget::Limit::kAdaptive &&
        std::ranges::none_of(statements, [](const auto& s) { return s.kind.explain_analyze; })) {
      vitals_.AdaptiveLimitFired();
    }
    if (!failure) co_return failure;

    const bool found_dead =
        (exchange.found_dead() && HadNoEffect(failure->outcome()) && !exchange.Halted()) ||
        (failure->code() == v1::FAILURE_CODE_CONNECTION_FAILED &&
         failure->outcome() == v1::OUTCOME_NOT_EXECUTED);
    // A stream or transaction may already have told its caller something.
    const bool moves = exchange.should_move() && HadNoEffect(failure->outcome()) &&
                       !terms.wants_writable && !terms.long_lived;
    if ((!found_dead && !moves) || leases == kMaxLeases) {
      if (watch != nullptr) watch->on_failure(exchange, *failure);
      co_return failure;
    }
    terms.wants_writable |= moves;
  }
}

}  // namespace pgkeel
