#include "server/writes/ledger/ledger_entry.h"

#include <utility>

namespace pgkeel {
namespace {

constexpr std::size_t kMaxExpectedBytes = 256;

// The caller's role may have no right to the ledger, and must be back for whatever follows.
void SendAsLogin(Exchange& exchange, Command command, const LedgerSql& sql,
                 const std::string& statement, const Parameters& parameters) {
  const Command around{.purpose = Purpose::kRecord, .statement = command.statement};
  exchange.SendOwn(around, sql.leave_role.c_str());
  exchange.SendOwn(command, statement.c_str(), parameters);
  exchange.SendOwn(around, sql.resume_role.c_str());
}

// The parameters that name the write's row in the ledger.
Parameters& AddKey(const KeyedWrite& write, Parameters& parameters) {
  return parameters.AddText(write.setup.caller.c_str())
      .AddText(write.key.c_str())
      .AddBytes(write.hash);
}

}  // namespace

void LimitIdling(Exchange& exchange) {
  const std::string limit = std::to_string((exchange.frame().statement_timeout() + 1s) / 1ms);
  // A backend that waits for the rest of a flight does not count as idle, so only TCP can tell it.
  exchange.frame().SetWithLimit({{"idle_in_transaction_session_timeout", limit},
                                 {"tcp_user_timeout", limit},
                                 {"tcp_keepalives_idle", "5"},
                                 {"tcp_keepalives_interval", "5"}});
}

void SendClaim(Exchange& exchange, const LedgerSql& sql, const KeyedWrite& write,
               const std::string& response) {
  Parameters parameters;
  AddKey(write, parameters);
  if (!response.empty()) parameters.AddBytes(response);
  const std::string& claim = response.empty() ? sql.claim : sql.claim_expecting;
  exchange.SendOwn({.purpose = Purpose::kClaim}, claim.c_str(), parameters);
}

void LedgerEntry::AfterBegin(Exchange& exchange) {
  LimitIdling(exchange);
  // The claim takes the snapshot, so it waits while the batch starts with LOCK TABLE or the like.
  claim_sent_ = !exchange.frame().before_snapshot();
  if (!claim_sent_) return;
  // No savepoint comes before this claim, so the write's SQL cannot undo it.
  claim_has_response_ = last_response_ != nullptr && !last_response_->empty();
  SendClaim(exchange, sql_, write_, claim_has_response_ ? *last_response_ : "");
}

void LedgerEntry::BeforeStatement(Exchange& exchange, std::uint32_t index) {
  if (std::exchange(claim_sent_, true)) return;
  Parameters parameters;
  SendAsLogin(exchange, {.purpose = Purpose::kClaim, .statement = index}, sql_, sql_.claim,
              AddKey(write_, parameters));
}

Task<Stopped> LedgerEntry::BeforeCommit(Exchange& exchange, RowSink& sink) {
  BeforeStatement(exchange, last_);
  Stopped stop = co_await exchange.Fly(sink);
  if (!stop) stop = co_await exchange.LookUpTypes(collector_.unknown_types(), last_, sink);
  if (stop) co_return stop;
  collector_.ApplyTypes(exchange.connection().types());
  if (const std::optional<Failure>& refusal = collector_.refusal())
    exchange.flight().Halt(*refusal);
  if (Stopped halt = exchange.Halted()) co_return halt;

  v1::BatchResponse stored;
  collector_.ReleaseAll(stored);
  const std::string bytes = stored.SerializeAsString();
  response_.mutable_entries()->Swap(stored.mutable_entries());
  if (claim_has_response_ && bytes == *last_response_) co_return std::nullopt;
  Parameters parameters;
  SendAsLogin(exchange, {.purpose = Purpose::kRecord, .statement = last_}, sql_,
              claim_has_response_ ? sql_.correct : sql_.record,
              AddKey(write_, parameters).AddBytes(bytes));
  if (last_response_ != nullptr) *last_response_ = bytes.size() <= kMaxExpectedBytes ? bytes : "";
  co_return std::nullopt;
}

void LedgerEntry::AddCommitNotices() {
  Fallible<v1::Result> late = collector_.Release(last_);
  if (late.ok()) response_.mutable_entries()->rbegin()->mutable_result()->MergeFrom(*late);
}

}  // namespace pgkeel
