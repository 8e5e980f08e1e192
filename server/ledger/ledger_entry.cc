#include "server/ledger/ledger_entry.h"

#include <utility>

namespace pgkeel {
namespace {

// The caller's role may have no right to the ledger, and must be back for whatever follows.
void SendAsLogin(Exchange& exchange, Step step, const LedgerSql& sql, const std::string& statement,
                 const Parameters& parameters) {
  const Step around{.role = Role::kRecord, .statement = step.statement};
  exchange.frame().SendOwn(around, sql.leave_role.c_str(), {});
  exchange.frame().SendOwn(step, statement.c_str(), parameters);
  exchange.frame().SendOwn(around, sql.resume_role.c_str(), {});
}

}  // namespace

Parameters& AddKey(const KeyedWrite& write, Parameters& parameters) {
  return parameters.AddText(write.setup.caller.c_str())
      .AddText(write.key.c_str())
      .AddBytes(write.hash);
}

void LimitIdleTime(Exchange& exchange) {
  // Behind a dead connection, the transaction would hold the key against every retry.
  exchange.frame().SetLocal("idle_in_transaction_session_timeout",
                            std::to_string((exchange.frame().statement_timeout() + 1s) / 1ms));
}

Task<bool> FinishResults(Exchange& exchange, ResultCollector& collector, std::uint32_t last) {
  const bool known =
      co_await exchange.statements().LookUpTypes(collector.unknown_types(), last, collector);
  if (!known) co_return false;
  collector.ApplyTypes(exchange.connection().types());
  co_return !collector.refusal() && !exchange.flight().Halted();
}

void LedgerEntry::AfterBegin(Exchange& exchange) {
  LimitIdleTime(exchange);
  // The claim takes the snapshot, so it waits while the batch starts with LOCK TABLE or the like.
  claim_sent_ = !exchange.frame().before_snapshot();
  if (!claim_sent_) return;
  Parameters parameters;
  exchange.frame().SendOwn({.role = Role::kClaim}, sql_.claim.c_str(), AddKey(write_, parameters));
}

void LedgerEntry::BeforeStatement(Exchange& exchange, std::uint32_t index) {
  if (std::exchange(claim_sent_, true)) return;
  Parameters parameters;
  SendAsLogin(exchange, {.role = Role::kClaim, .statement = index}, sql_, sql_.claim,
              AddKey(write_, parameters));
}

Task<bool> LedgerEntry::BeforeCommit(Exchange& exchange, RowSink& sink) {
  const auto last = static_cast<std::uint32_t>(write_.statements.size() - 1);
  BeforeStatement(exchange, last);
  bool ran = co_await exchange.Fly(sink);
  if (ran) ran = co_await FinishResults(exchange, collector_, last);
  if (!ran) co_return false;

  v1::BatchResponse stored;
  collector_.ReleaseAll(stored);
  const std::string bytes = stored.SerializeAsString();
  response_.mutable_entries()->Swap(stored.mutable_entries());
  Parameters parameters;
  SendAsLogin(exchange, {.role = Role::kRecord, .statement = last}, sql_, sql_.record,
              AddKey(write_, parameters).AddBytes(bytes));
  co_return true;
}

void LedgerEntry::AddCommitNotices() {
  const int last = response_.entries_size() - 1;
  Fallible<v1::Result> late = collector_.Release(last);
  if (late.ok()) response_.mutable_entries(last)->mutable_result()->MergeFrom(*late);
}

}  // namespace pgkeel
