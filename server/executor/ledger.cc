#include "server/executor/ledger.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "server/executor/scripts.h"

namespace pgkeel {
namespace {

using Obstacle = Applied::Obstacle;

// A statement that ends its own backend would otherwise do so until the budget ran out.
constexpr int kMaxRepeats = 4;
constexpr int kPrunedAtOnce = 5000;

// The caller's role may have no right to the ledger, and must be back for the deferred triggers.
// The spool lets go of a write once it has committed, so that commit must be on disk.
constexpr const char* kLeaveRole =
    "SELECT pg_catalog.set_config('pgkeel.role', pg_catalog.current_setting('role'), true), "
    "pg_catalog.set_config('role', NULL, true), "
    "CASE pg_catalog.current_setting('synchronous_commit') WHEN 'off' "
    "THEN pg_catalog.set_config('synchronous_commit', 'on', true) END";
constexpr const char* kResumeRole =
    "SELECT pg_catalog.set_config('role', pg_catalog.current_setting('pgkeel.role'), true)";

class LedgerEntry final : public Envelope {
 public:
  LedgerEntry(const LedgerSql& sql, const KeyedWrite& write, Collector& collector,
              v1::BatchResponse& response)
      : sql_(sql), write_(write), collector_(collector), response_(response) {}

  void Open(Exchange& exchange) override {
    // Behind a dead connection, the transaction would hold the key against every retry.
    exchange.SetLocal("idle_in_transaction_session_timeout",
                      std::to_string((exchange.statement_timeout() + 1s) / 1ms));
    Parameters parameters;
    exchange.SendOwn({.role = Role::kClaim}, sql_.claim.c_str(), AddKey(parameters));
  }

  Task<bool> Seal(Exchange& exchange) override {
    const auto last = static_cast<std::uint32_t>(write_.statements.size() - 1);
    bool ran = co_await exchange.Fly(collector_);
    if (ran) ran = co_await exchange.LookUpTypes(collector_.unknown_types(), last, collector_);
    if (!ran) co_return false;
    collector_.ApplyTypes(exchange.connection().types());
    if (collector_.refusal() || exchange.Halted()) co_return false;

    v1::BatchResponse stored;
    collector_.ReleaseAll(stored);
    const std::string bytes = stored.SerializeAsString();
    response_.mutable_entries()->Swap(stored.mutable_entries());
    const Step step{.role = Role::kRecord, .statement = last};
    Parameters parameters;
    exchange.SendOwn(step, kLeaveRole, parameters);
    exchange.SendOwn(step, sql_.record.c_str(), AddKey(parameters).AddBytes(bytes));
    exchange.SendOwn(step, kResumeRole, Parameters());
    co_return true;
  }

 private:
  Parameters& AddKey(Parameters& parameters) const {
    return parameters.AddText(write_.caller.c_str())
        .AddText(write_.key.c_str())
        .AddBytes(write_.hash);
  }

  const LedgerSql& sql_;
  const KeyedWrite& write_;
  Collector& collector_;
  v1::BatchResponse& response_;
};

v1::Statement ByKey(const std::string& sql, const std::string& caller, const std::string& key) {
  v1::Statement statement;
  statement.set_sql(sql);
  statement.add_params()->set_text_value(caller);
  statement.add_params()->set_text_value(key);
  return statement;
}

bool IsMissingTable(const Failure& failure) {
  return failure.postgres().sqlstate() == "42P01" || failure.postgres().sqlstate() == "3F000";
}

// Of a failure that was not about the caller's statements.
Obstacle ObstacleOutside(const Failure& failure) {
  const bool away = failure.code() == v1::FAILURE_CODE_CONNECTION_FAILED ||
                    failure.code() == v1::FAILURE_CODE_CIRCUIT_OPEN ||
                    failure.code() == v1::FAILURE_CODE_TIMEOUT ||
                    failure.postgres().sqlstate() == "25006";
  return away ? Obstacle::kAway : Obstacle::kOther;
}

Obstacle ObstacleOn(const Exchange& exchange, const Failure& failure) {
  if (failure.code() == v1::FAILURE_CODE_RESULT_TOO_LARGE) return Obstacle::kRejected;
  Pipeline& pipeline = exchange.connection().pipeline();
  if (pipeline.flying() || pipeline.breakage()) return Obstacle::kLost;
  const std::string& sqlstate = failure.postgres().sqlstate();
  if (sqlstate == "25006" && exchange.connection().ServerIsReadOnly()) return Obstacle::kAway;
  // A data exception in the claim is about the key, which this database's encoding cannot hold.
  const bool no_claim = exchange.error() && !exchange.claimed() && !sqlstate.starts_with("22");
  const bool no_record = exchange.error() && exchange.error_step().role == Role::kRecord &&
                         failure.code() == v1::FAILURE_CODE_PERMISSION_DENIED;
  // One write can exhaust memory, locks or temp_file_limit by itself, each time that it runs.
  const bool server_is_short =
      sqlstate.starts_with("53") && sqlstate != "53200" && sqlstate != "53400";
  return no_claim || no_record || server_is_short ? Obstacle::kOther : Obstacle::kRejected;
}

}  // namespace

Failure KeyReused() {
  return InvalidRequest("This idempotency key was already used for a different request.",
                        "Give each write a key of its own, and repeat a request unchanged.");
}

struct Ledger::Attempt {
  Applied Finish() { return {std::move(response), std::move(failure), obstacle}; }

  v1::BatchResponse response;
  std::optional<Failure> failure;
  Obstacle obstacle = Obstacle::kOther;
  bool claimed = false;  // the key was free, so no earlier attempt committed
  bool claim_failed = false;
  bool again = false;  // what stood in the way is gone
};

Task<Applied> Ledger::Apply(Call& call, const Budget& budget, const KeyedWrite& write,
                            const WriteTerms& terms) {
  bool in_doubt = false;
  for (int repeats = 0;;) {
    Attempt attempt = co_await TryOnce(call, budget, write, terms);
    if (attempt.claimed) in_doubt = false;
    if (attempt.failure && attempt.claim_failed) {
      if (attempt.failure->postgres().sqlstate() == "23505") {
        in_doubt = true;
        co_await Recall(call, budget, write, attempt);
      } else if (IsMissingTable(*attempt.failure)) {
        co_await Create(call, budget, attempt);
      }
    }
    if (!attempt.failure) {
      used_ = true;
      attempt.response.mutable_info()->set_write_state(v1::WRITE_STATE_COMMITTED);
      co_return attempt.Finish();
    }
    Failure& failure = *attempt.failure;
    if (failure.code() == v1::FAILURE_CODE_INVALID_REQUEST) co_return attempt.Finish();
    in_doubt = in_doubt || failure.outcome() == v1::OUTCOME_UNKNOWN;

    // Trying again is how the ledger is asked: the claim either goes through or finds the key.
    TimePoint again_at = kNever;
    if (attempt.again || attempt.obstacle == Obstacle::kLost) {
      if (++repeats <= kMaxRepeats) again_at = Clock::now();
    } else if (attempt.obstacle == Obstacle::kAway && in_doubt && terms.patient) {
      again_at = Clock::now() + config_.health.probe_interval;
    }
    if (again_at >= budget.stop() || call.interruption()) {
      if (in_doubt) failure.set_outcome(v1::OUTCOME_UNKNOWN);
      co_return attempt.Finish();
    }
    co_await call.Sleep(again_at);
  }
}

Task<Ledger::Attempt> Ledger::TryOnce(Call& call, const Budget& budget, const KeyedWrite& write,
                                      const WriteTerms& terms) {
  Attempt attempt;
  Collector collector(write.statements, 0, config_.limits.max_response_bytes,
                      Collector::OnOverflow::kStop);
  LedgerEntry entry(sql_, write, collector, attempt.response);
  std::optional<Obstacle> obstacle;  // unset when no lease was to be had
  const Lender::Script script = [&](Exchange& exchange) {
    return RunEnveloped(exchange, write.statements, collector, entry);
  };
  LeaseWatch watch{.database = terms.database};
  watch.on_failure = [&](const Exchange& exchange, const Failure& failure) {
    obstacle = ObstacleOn(exchange, failure);
    attempt.claimed = exchange.claimed();
    attempt.claim_failed = exchange.error() && exchange.error_step().role == Role::kClaim;
  };
  attempt.failure = co_await lender_.Run(call, budget, write.setup, write.statements, script,
                                         *attempt.response.mutable_info(), &watch);
  if (attempt.failure) attempt.obstacle = obstacle.value_or(ObstacleOutside(*attempt.failure));
  if (attempt.failure && attempt.claim_failed && attempt.obstacle == Obstacle::kRejected) {
    attempt.failure->set_suggestion("Use a key that the database's encoding can hold.");
  } else if (attempt.failure && attempt.claim_failed) {
    attempt.failure->set_suggestion(
        fmt::format("This came from the ledger, {}. Check that it is as documented, and the role's "
                    "rights to it.",
                    sql_.table));
  }
  co_return attempt;
}

Task<> Ledger::Recall(Call& call, const Budget& budget, const KeyedWrite& write, Attempt& attempt) {
  const std::vector<v1::Statement> question(1, ByKey(sql_.recall, write.caller, write.key));
  Fallible<v1::Result> found = co_await Ask(call, budget, question);
  if (!found.ok()) {
    attempt.obstacle = ObstacleOutside(found.failure());
    attempt.failure = std::move(found.failure());
    co_return;
  }
  attempt.again = found->rows().empty();  // it has just been pruned
  if (attempt.again) co_return;
  const auto& row = found->rows(0).values();
  v1::BatchResponse stored;
  if (row[0].int_value() != kLedgerFormat || !stored.ParseFromString(row[2].bytes_value())) {
    attempt.failure = Permanent(
        v1::FAILURE_CODE_INTERNAL,
        fmt::format(
            "The key is in the ledger, in an entry of format {} that this version of pgkeel "
            "cannot read.",
            row[0].int_value()),
        "Upgrade this replica to the version that wrote it.");
  } else if (row[1].bytes_value() != write.hash ||
             std::cmp_not_equal(stored.entries_size(), write.statements.size())) {
    attempt.obstacle = Obstacle::kRejected;
    attempt.failure = KeyReused();
  } else {
    attempt.failure.reset();
    attempt.response.mutable_entries()->Swap(stored.mutable_entries());
    attempt.response.mutable_info()->set_duplicate(true);
  }
}

Task<> Ledger::Create(Call& call, const Budget& budget, Attempt& attempt) {
  std::vector<v1::Statement> ddl(2);
  ddl[0].set_sql(sql_.create_table);
  ddl[1].set_sql(sql_.create_index);
  Fallible<v1::Result> created = co_await Ask(call, budget, ddl);
  // IF NOT EXISTS does not cover another call that is creating it at the same moment.
  const std::string sqlstate = created.ok() ? "" : created.failure().postgres().sqlstate();
  attempt.again = created.ok() || sqlstate == "23505" || sqlstate == "42P07" || sqlstate == "42710";
  if (attempt.again) co_return;
  Failure& failure = attempt.failure.emplace(std::move(created.failure()));
  attempt.obstacle = ObstacleOutside(failure);
  if (attempt.obstacle == Obstacle::kAway) co_return;
  failure.set_suggestion(fmt::format(
      "Keys need the table {}. Create it as docs/writes.md shows, or set PGKEEL_LEDGER_SCHEMA.",
      sql_.table));
}

Task<Fallible<bool>> Ledger::Contains(Call& call, const Budget& budget, const std::string& key) {
  const std::vector<v1::Statement> question(1, ByKey(sql_.exists, call.origin().caller, key));
  Fallible<v1::Result> found = co_await Ask(call, budget, question);
  if (found.ok()) co_return !found->rows().empty();
  if (IsMissingTable(found.failure())) co_return false;
  co_return std::move(found.failure());
}

Task<Fallible<bool>> Ledger::Prune(Call& call, const Budget& budget) {
  // A repeat may be buffered at the end of its key's retention, and then wait as long again. The
  // extra tenth allows for clocks that differ.
  const double retentions = config_.writes.spool_dir.empty() ? 1.1 : 2.1;
  const std::chrono::duration<double> age = config_.writes.key_retention * retentions;
  std::vector<v1::Statement> prune(1);
  prune[0].set_sql(sql_.prune);
  prune[0].add_params()->set_double_value(age.count());
  prune[0].add_params()->set_int_value(kPrunedAtOnce);
  Fallible<v1::Result> pruned = co_await Ask(call, budget, prune);
  if (!pruned.ok()) co_return std::move(pruned.failure());
  co_return pruned->rows_affected() == kPrunedAtOnce;
}

Task<Fallible<v1::Result>> Ledger::Ask(Call& call, const Budget& budget,
                                       const std::vector<v1::Statement>& statements) {
  std::vector<PlannedStatement> planned;
  for (const v1::Statement& statement : statements) {
    planned.push_back({.request = &statement, .shape = *CheckParameters(statement.params())});
  }
  const CallSetup setup{.keyed = true, .isolation = "read committed"};
  // A stored response is as large as any other, and its row has more around it.
  Collector collector(planned, 0, config_.limits.max_response_bytes + 1024,
                      Collector::OnOverflow::kStop);
  const Lender::Script script = [&](Exchange& exchange) {
    return CollectAtomic(exchange, planned, collector, Standalone::kRefused);
  };
  v1::CallInfo info;
  std::optional<Failure> failure = co_await lender_.Run(call, budget, setup, planned, script, info);
  if (!failure) co_return collector.Release(static_cast<std::uint32_t>(planned.size() - 1));
  failure->set_outcome(v1::OUTCOME_NOT_EXECUTED);  // as far as the caller's own write goes
  failure->clear_statement_index();
  co_return *std::move(failure);
}

}  // namespace pgkeel
