#include "server/writes/ledger/ledger.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "server/exchange/atomic.h"

namespace pgkeel {
namespace {

using FailureKind = Applied::FailureKind;

// A statement that ends its own backend would otherwise do so until the budget ran out.
constexpr int kMaxRepeats = 4;
constexpr int kPrunedAtOnce = 5000;

// Takes away what default privileges gave others, before the new table is visible.
class OwnerOnly final : public TransactionHooks {
 public:
  OwnerOnly(const LedgerSql& sql, const std::string& table) : sql_(sql), table_(table) {}

  Task<Stopped> BeforeCommit(Exchange& exchange, RowSink& sink) override {
    Parameters table;
    table.AddText(table_.c_str());
    std::string others;
    Stopped stop = co_await exchange.Ask(sql_.grantees.c_str(), table, 0, sink, others);
    if (!others.empty()) {
      const std::string revoke = fmt::format("REVOKE ALL ON {} FROM {}", table_, others);
      exchange.SendOwn({.purpose = Purpose::kRecord}, revoke.c_str());
    }
    co_return stop;
  }

 private:
  const LedgerSql& sql_;
  const std::string& table_;
};

// A repeat is confirmed as firmly as its write asked to be.
CallSetup SetupForRecalling(const KeyedWrite& write) {
  const std::string name = "synchronous_commit";
  const bool set_in_sql = std::ranges::any_of(write.statements, [&](const PlannedStatement& one) {
    return one.kind.effects.sets == Effects::Sets::kAnySetting &&
           absl::StrContains(absl::AsciiStrToLower(one.request->sql()), name);
  });
  CallSetup setup{.caller = write.setup.caller,
                  .login = write.setup.login,
                  .waits_for_database = write.setup.waits_for_database};
  const auto given = std::ranges::find(write.setup.settings, name, &Settings::value_type::first);
  if (set_in_sql) {
    setup.settings.emplace_back(name, "on");
  } else if (given != write.setup.settings.end()) {
    setup.settings.push_back(*given);
  }
  return setup;
}

// The write's own settings or statements failed while its claim was waiting behind them.
bool FailedBeforeClaim(const Exchange& exchange) {
  return exchange.flight().error() && !exchange.replies().claimed &&
         IsCallers(exchange.flight().error_command().purpose);
}

// The server is read-only or out of room, which it says before it looks whether a key is taken.
bool RefusesAnyWrite(const Failure& failure) {
  const std::string& sqlstate = failure.postgres().sqlstate();
  return sqlstate == "25006" || sqlstate.starts_with("53");
}

bool IsMissingTable(const Failure& failure) {
  return failure.postgres().sqlstate() == "42P01" || failure.postgres().sqlstate() == "3F000";
}

// Of a failure that was not about the caller's statements.
FailureKind KindOutside(const Failure& failure) {
  const bool away = failure.code() == v1::FAILURE_CODE_CONNECTION_FAILED ||
                    failure.code() == v1::FAILURE_CODE_CIRCUIT_OPEN ||
                    failure.code() == v1::FAILURE_CODE_TIMEOUT ||
                    failure.postgres().sqlstate() == "25006";
  return away ? FailureKind::kAway : FailureKind::kOther;
}

FailureKind KindOn(const Exchange& exchange, const Failure& failure) {
  if (failure.code() == v1::FAILURE_CODE_RESULT_TOO_LARGE) return FailureKind::kRejected;
  if (!exchange.landed()) return FailureKind::kLost;
  const std::string& sqlstate = failure.postgres().sqlstate();
  if (sqlstate == "25006" && exchange.connection().ServerIsReadOnly()) return FailureKind::kAway;
  if (failure.outcome() == v1::OUTCOME_UNKNOWN) return FailureKind::kAway;
  // A data exception in the claim is about the key, which this database's encoding cannot hold.
  // And if the transaction is read-only by then, the write's own SQL made it so.
  const bool no_claim = exchange.flight().error() && !exchange.replies().claimed &&
                        !FailedBeforeClaim(exchange) && !sqlstate.starts_with("22") &&
                        sqlstate != "25006";
  const bool no_record = exchange.flight().error() &&
                         exchange.flight().error_command().purpose == Purpose::kRecord &&
                         failure.code() == v1::FAILURE_CODE_PERMISSION_DENIED;
  // One write can exhaust memory, locks or temp_file_limit by itself, each time that it runs.
  const bool server_is_short =
      sqlstate.starts_with("53") && sqlstate != "53200" && sqlstate != "53400";
  return no_claim || no_record || server_is_short ? FailureKind::kOther : FailureKind::kRejected;
}

}  // namespace

Failure KeyReused() {
  return InvalidRequest("This idempotency key was already used for a different request.",
                        "Give each write a key of its own, and repeat a request unchanged.");
}

v1::Statement Ledger::OwnStatement(const std::string& sql, const std::vector<std::string>& params) {
  v1::Statement statement;
  statement.set_sql(sql);
  for (const std::string& param : params) statement.add_params()->set_text_value(param);
  return statement;
}

bool Ledger::IsLostRace(const Failure& failure) {
  const std::string& sqlstate = failure.postgres().sqlstate();
  return sqlstate == "23505" || sqlstate == "42P07" || sqlstate == "42710" || sqlstate == "42723";
}

struct Ledger::Attempt {
  Applied Finish() { return {std::move(response), std::move(failure), failure_kind}; }

  v1::BatchResponse response;
  std::optional<Failure> failure;
  FailureKind failure_kind = FailureKind::kOther;
  bool claimed = false;  // the key was free, so no earlier attempt committed
  bool claim_failed = false;
  bool key_taken = false;
  bool may_be_repeat = false;  // it failed without finding out whether the key is taken
  bool again = false;          // what stood in the way is gone
};

Task<Applied> Ledger::Apply(Call& call, const Budget& budget, const KeyedWrite& write,
                            const WriteTerms& terms) {
  bool in_doubt = false;
  for (int repeats = 0;;) {
    Attempt attempt = co_await TryOnce(call, budget, write, terms);
    if (attempt.claimed) in_doubt = false;
    if (attempt.key_taken) {
      in_doubt = true;
      const bool answered = co_await Recall(call, budget, write, attempt);
      attempt.again = !answered;  // it has just been pruned
    } else if (attempt.may_be_repeat) {
      co_await Recall(call, budget, write, attempt);
    } else if (attempt.claim_failed) {
      co_await MendClaim(call, budget, write, attempt, /*is_first=*/repeats == 0);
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
    if (attempt.again || attempt.failure_kind == FailureKind::kLost) {
      if (++repeats <= kMaxRepeats) again_at = Clock::now();
    } else if (attempt.failure_kind == FailureKind::kAway && in_doubt && terms.patient) {
      again_at = Clock::now() + config_.health.probe_interval;
    }
    if (again_at >= budget.stop() || call.interruption()) {
      if (in_doubt) failure.set_outcome(v1::OUTCOME_UNKNOWN);
      co_return attempt.Finish();
    }
    co_await call.Sleep(again_at);
  }
}

Task<> Ledger::MendClaim(Call& call, const Budget& budget, const KeyedWrite& write,
                         Attempt& attempt, bool is_first) {
  if (!attempt.failure) co_return;
  if (!write.setup.login.empty()) {
    // Something that Admit saw to may have been dropped or changed since.
    attempt.again = attempt.failure->postgres().sqlstate().starts_with("42") && is_first;
    if (attempt.again) admitted_.erase(std::pair(write.setup.caller, write.setup.login));
  } else if (IsMissingTable(*attempt.failure)) {
    co_await Create(call, budget, write, attempt);
    // A standby may lack a ledger that its primary has, with this key in it.
    if (RefusesAnyWrite(*attempt.failure)) co_await Recall(call, budget, write, attempt);
  }
}

Task<Ledger::Attempt> Ledger::TryOnce(Call& call, const Budget& budget, const KeyedWrite& write,
                                      const WriteTerms& terms) {
  Attempt attempt;
  attempt.failure = co_await Admit(call, budget, write.setup);
  if (attempt.failure) {
    attempt.failure_kind = KindOutside(*attempt.failure);
    co_return attempt;
  }
  ResultCollector collector(write.statements, 0, config_.limits.max_response_bytes,
                            ResultCollector::OnOverflow::kStop, call.results());
  LedgerEntry entry(SqlFor(write.setup), write, collector, attempt.response);
  std::optional<FailureKind> failure_kind;  // unset when no lease was to be had
  const Engine::Work work = [&](Exchange& exchange) {
    return RunAtomic(exchange, write.statements, collector, Standalone::kRefused, &entry);
  };
  LeaseWatch watch{.database = terms.database};
  watch.on_failure = [&](const Exchange& exchange, const Failure& failure) {
    failure_kind = KindOn(exchange, failure);
    attempt.claimed = exchange.replies().claimed;
    attempt.claim_failed =
        exchange.flight().error() && exchange.flight().error_command().purpose == Purpose::kClaim;
    const std::string& sqlstate = failure.postgres().sqlstate();
    attempt.key_taken =
        attempt.claim_failed
            ? sqlstate == "23505"
            : exchange.flight().error_command().purpose == Purpose::kRecord && sqlstate == "23502";
    attempt.may_be_repeat = FailedBeforeClaim(exchange)
                                ? failure_kind == FailureKind::kRejected || RefusesAnyWrite(failure)
                                : attempt.claim_failed && RefusesAnyWrite(failure);
  };
  attempt.failure = co_await engine_.Run(call, budget, write.setup, write.statements, work,
                                         *attempt.response.mutable_info(), &watch);
  if (!attempt.failure) entry.AddCommitNotices();
  if (attempt.failure) attempt.failure_kind = failure_kind.value_or(KindOutside(*attempt.failure));
  if (attempt.failure && attempt.claim_failed &&
      attempt.failure->postgres().sqlstate().starts_with("22")) {
    attempt.failure->set_suggestion("Use a key that the database's encoding can hold.");
  } else if (attempt.failure && attempt.claim_failed &&
             attempt.failure_kind != FailureKind::kRejected && !attempt.may_be_repeat) {
    attempt.failure->set_suggestion(
        fmt::format("This came from the ledger, {}. Check that it is as documented, and the role's "
                    "rights to it and to its schema.",
                    sql_.table));
  }
  co_return attempt;
}

Task<bool> Ledger::Recall(Call& call, const Budget& budget, const KeyedWrite& write,
                          Attempt& attempt) {
  const CallSetup setup = SetupForRecalling(write);
  Fallible<v1::Result> found = co_await Find(call, budget, SqlFor(setup).recall, write.key, setup);
  if (!found.ok()) {
    attempt.failure_kind = KindOutside(found.failure());
    attempt.failure = std::move(found.failure());
    co_return true;
  }
  if (found->rows().empty()) co_return false;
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
    attempt.failure_kind = FailureKind::kRejected;
    attempt.failure = KeyReused();
  } else {
    attempt.failure.reset();
    attempt.response.mutable_entries()->Swap(stored.mutable_entries());
    attempt.response.mutable_info()->set_duplicate(true);
  }
  co_return true;
}

Task<> Ledger::Create(Call& call, const Budget& budget, const KeyedWrite& write, Attempt& attempt) {
  std::vector<v1::Statement> ddl(1, OwnStatement(sql_.create_table));
  ddl.push_back(OwnStatement(sql_.create_index));
  const CallSetup setup{.waits_for_database = write.setup.waits_for_database};
  std::optional<Failure> refused = co_await CreateOwnersAlone(call, budget, ddl, sql_.table, setup);
  attempt.again = !refused || IsLostRace(*refused);
  if (attempt.again) co_return;
  Failure& failure = attempt.failure.emplace(*std::move(refused));
  attempt.failure_kind = KindOutside(failure);
  if (attempt.failure_kind == FailureKind::kAway) co_return;
  failure.set_suggestion(fmt::format(
      "Keys need the table {}. Create it as docs/writes.md shows, or set PGKEEL_LEDGER_SCHEMA.",
      sql_.table));
}

Task<std::optional<Failure>> Ledger::CreateOwnersAlone(Call& call, const Budget& budget,
                                                       const std::vector<v1::Statement>& ddl,
                                                       const std::string& table,
                                                       const CallSetup& owner) {
  OwnerOnly owner_only(sql_, table);
  Fallible<v1::Result> created = co_await Ask(call, budget, ddl, owner, &owner_only);
  if (created.ok()) co_return std::nullopt;
  co_return std::move(created.failure());
}

Task<bool> Ledger::TakesWrites(Call& call, const Budget& budget, std::string caller,
                               std::string login) {
  CallSetup setup = DefaultSetup(call.origin());
  setup.caller = caller;
  setup.login = login;
  const std::optional<Failure> unadmitted = co_await Admit(call, budget, setup);
  if (unadmitted) co_return false;
  // No caller can have the empty key.
  const LedgerSql& sql = SqlFor(setup);
  std::vector<v1::Statement> trial(1, OwnStatement("SAVEPOINT pgkeel_blank"));
  trial.push_back(OwnStatement(sql.claim, {caller, "", ""}));
  trial.push_back(OwnStatement(sql.record, {caller, "", "", ""}));
  trial.push_back(OwnStatement(sql.recall, {caller, ""}));
  trial.push_back(OwnStatement("ROLLBACK TO pgkeel_blank"));
  const Fallible<v1::Result> tried = co_await Ask(call, budget, trial, setup);
  if (!tried.ok()) admitted_.erase(std::pair(caller, login));
  co_return tried.ok();
}

Task<Fallible<bool>> Ledger::Contains(Call& call, const Budget& budget, const std::string& caller,
                                      const std::string& key) {
  const CallSetup setup{.caller = caller};
  Fallible<v1::Result> found = co_await Find(call, budget, sql_.exists, key, setup);
  if (!found.ok()) co_return std::move(found.failure());
  co_return !found->rows().empty();
}

Task<Fallible<v1::Result>> Ledger::Find(Call& call, const Budget& budget, const std::string& sql,
                                        const std::string& key, CallSetup setup) {
  std::vector<v1::Statement> question(1, OwnStatement(sql_.commit_to_disk));
  question.push_back(OwnStatement(sql, {setup.caller, key}));
  setup.needs_primary = true;
  Fallible<v1::Result> found = co_await Ask(call, budget, question, setup);
  if (found.ok()) co_return found;
  if (IsMissingTable(found.failure())) co_return v1::Result();
  if (found.failure().postgres().sqlstate() != "0A000") co_return found;
  co_return Transient(
      v1::FAILURE_CODE_CONNECTION_FAILED,
      "Only a standby can be reached, and it cannot say what the primary has committed.",
      "Ask again when the primary is back, or the standby is promoted.",
      config_.health.probe_interval);
}

Task<Fallible<bool>> Ledger::Prune(Call& call, const Budget& budget) {
  // A repeat may be buffered at the end of its key's retention, and then wait as long again. The
  // extra tenth allows for clocks that differ.
  const double retentions = config_.writes.spool_dir.empty() ? 1.1 : 2.1;
  const std::chrono::duration<double> age = config_.writes.key_retention * retentions;
  const std::vector<v1::Statement> prune(
      1, OwnStatement(sql_.prune, {std::to_string(age.count()), std::to_string(kPrunedAtOnce)}));
  const CallSetup setup = DefaultSetup(call.origin());
  Fallible<v1::Result> pruned = co_await Ask(call, budget, prune, setup);
  if (!pruned.ok()) co_return std::move(pruned.failure());
  co_return pruned->rows_affected() == kPrunedAtOnce;
}

Task<Fallible<v1::Result>> Ledger::Ask(Call& call, const Budget& budget,
                                       const std::vector<v1::Statement>& statements,
                                       CallSetup setup, TransactionHooks* hooks) {
  std::vector<PlannedStatement> planned;
  for (const v1::Statement& statement : statements) {
    planned.push_back({.request = &statement, .shape = *CheckParameters(statement.params())});
  }
  setup.keyed = setup.own_statements = true;
  setup.isolation = "read committed";
  // A stored response is as large as any other, and its row has more around it.
  ResultCollector collector(planned, 0, config_.limits.max_response_bytes + 1024,
                            ResultCollector::OnOverflow::kStop, call.results());
  const Engine::Work work = [&](Exchange& exchange) {
    return RunAtomic(exchange, planned, collector, Standalone::kRefused, hooks);
  };
  bool key_unconfirmed = false;
  const LeaseWatch watch{.on_failure = [&](const Exchange& exchange, const Failure& /*failure*/) {
    key_unconfirmed = setup.needs_primary && exchange.progress().committed() > 0;
  }};
  v1::CallInfo info;
  std::optional<Failure> failure =
      co_await engine_.Run(call, budget, setup, planned, work, info, &watch);
  if (!failure) co_return collector.Release(static_cast<std::uint32_t>(planned.size() - 1));
  // As far as the caller's own write goes.
  failure->set_outcome(key_unconfirmed ? v1::OUTCOME_UNKNOWN : v1::OUTCOME_NOT_EXECUTED);
  failure->clear_statement_index();
  co_return *std::move(failure);
}

}  // namespace pgkeel
