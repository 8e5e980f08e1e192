// What a keyed write adds to its own transaction: the claim of its key, and its response.
#ifndef PGKEEL_SERVER_LEDGER_LEDGER_ENTRY_H_
#define PGKEEL_SERVER_LEDGER_LEDGER_ENTRY_H_

#include <cstdint>
#include <string>
#include <vector>

#include "pgkeel/v1/query.pb.h"
#include "server/exchange/atomic.h"
#include "server/ledger/keyed_write.h"
#include "server/ledger/ledger_sql.h"

namespace pgkeel {

// The parameters that name the write's row in the ledger.
Parameters& AddKey(const KeyedWrite& write, Parameters& parameters);
// For a transaction that is about to claim a key.
void LimitIdleTime(Exchange& exchange);
// Once the statements have landed: gives their results their types. False if they must not commit.
Task<bool> FinishResults(Exchange& exchange, ResultCollector& collector, std::uint32_t last);

class LedgerEntry final : public TransactionHooks {
 public:
  // BeforeCommit moves the results from `collector` to `response`.
  LedgerEntry(const LedgerSql& sql, const KeyedWrite& write, ResultCollector& collector,
              v1::BatchResponse& response)
      : sql_(sql), write_(write), collector_(collector), response_(response) {}

  void AfterBegin(Exchange& exchange) override;
  void BeforeStatement(Exchange& exchange, std::uint32_t index) override;
  Task<bool> BeforeCommit(Exchange& exchange, RowSink& sink) override;
  // These come too late for the ledger, so only the first response has them.
  void AddCommitNotices();

 private:
  const LedgerSql& sql_;
  const KeyedWrite& write_;
  ResultCollector& collector_;
  v1::BatchResponse& response_;
  bool claim_sent_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_LEDGER_LEDGER_ENTRY_H_
