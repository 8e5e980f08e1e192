#include "server/ledger/write_group.h"

#include <algorithm>
#include <array>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "server/exchange/atomic.h"
#include "server/ledger/ledger_entry.h"

namespace pgkeel {
namespace {

bool KeepsToItself(const PlannedStatement& statement) {
  const Classification& kind = statement.kind;
  if (!kind.is_query || kind.effects.ChangesMeaning() ||
      kind.session.state != SessionEffects::State::kNone)
    return false;
  // Equal notifications of one transaction are merged, and the others show which transaction it is.
  const std::string sql = absl::AsciiStrToLower(statement.request->sql());
  return std::ranges::none_of(std::array{"pg_notify", "txid_", "xact", "currval", "lastval"},
                              [&](const char* name) { return absl::StrContains(sql, name); });
}

class GroupEntries final : public TransactionHooks {
 public:
  GroupEntries(const LedgerSql& sql, std::span<const KeyedWrite> writes, std::uint32_t statements,
               ResultCollector& collector)
      : sql_(sql), writes_(writes), last_(statements - 1), collector_(collector) {}

  void AfterBegin(Exchange& exchange) override {
    LimitIdleTime(exchange);
    // Otherwise a later write could mend a constraint that an earlier one breaks.
    exchange.frame().SendOwn({.role = Role::kSetup}, "SET CONSTRAINTS ALL IMMEDIATE", {});
    for (const KeyedWrite& write : writes_) {
      Parameters parameters;
      exchange.frame().SendOwn({.role = Role::kClaim}, sql_.claim.c_str(),
                               AddKey(write, parameters));
    }
  }

  Task<bool> BeforeCommit(Exchange& exchange, RowSink& sink) override {
    const Parameters none;
    const std::optional<std::string> defers =
        co_await exchange.statements().Ask(kHasDeferredTriggers, none, last_, sink);
    if (defers != "f") co_return false;
    const bool finished = co_await FinishResults(exchange, collector_, last_);
    if (!finished) co_return false;

    const Step step{.role = Role::kRecord, .statement = last_};
    exchange.frame().SendOwn(step, sql_.leave_role.c_str(), {});
    std::uint32_t next = 0;
    for (const KeyedWrite& write : writes_) {
      v1::BatchResponse stored;
      for (std::size_t i = 0; i < write.statements.size(); ++i)
        *stored.add_entries()->mutable_result() = std::move(*collector_.Release(next++));
      const std::string bytes = stored.SerializeAsString();
      Parameters parameters;
      exchange.frame().SendOwn(step, sql_.record.c_str(),
                               AddKey(write, parameters).AddBytes(bytes));
    }
    co_return true;
  }

 private:
  // Unlike a constraint's, a user's own deferred trigger may do something else if it runs early.
  static constexpr const char* kHasDeferredTriggers =
      "SELECT EXISTS (SELECT FROM pg_catalog.pg_trigger WHERE tgdeferrable AND NOT tgisinternal "
      "AND tgrelid IN (SELECT relation FROM pg_catalog.pg_lock_status() WHERE pid = "
      "pg_catalog.pg_backend_pid()))";

  const LedgerSql& sql_;
  std::span<const KeyedWrite> writes_;
  std::uint32_t last_;
  ResultCollector& collector_;
};

}  // namespace

bool MayShareTransaction(const KeyedWrite& first, const KeyedWrite& write) {
  const CallSetup& setup = write.setup;
  return setup.caller == first.setup.caller && setup.settings == first.setup.settings &&
         setup.isolation.empty() && std::ranges::all_of(write.statements, KeepsToItself);
}

Task<bool> ApplyTogether(Engine& engine, const LedgerSql& sql, Call& call, const Budget& budget,
                         std::span<const KeyedWrite> writes, const std::string& database) {
  std::vector<PlannedStatement> statements;
  for (const KeyedWrite& write : writes)
    statements.insert(statements.end(), write.statements.begin(), write.statements.end());
  ResultCollector collector(statements, 0, engine.config().limits.max_response_bytes,
                            ResultCollector::OnOverflow::kStop, call.results());
  GroupEntries entries(sql, writes, Count(statements), collector);
  const Engine::Work work = [&](Exchange& exchange) {
    return RunWithHooks(exchange, statements, collector, entries);
  };
  const LeaseWatch watch{.database = database,
                         .on_failure = [](const Exchange&, const Failure&) {}};
  v1::CallInfo info;
  const std::optional<Failure> failure =
      co_await engine.Run(call, budget, writes.front().setup, statements, work, info, &watch);
  co_return !failure;
}

}  // namespace pgkeel
