// What a keyed write adds to its own transaction: the claim of its key, and its response.
#ifndef PGKEEL_SERVER_WRITES_LEDGER_LEDGER_ENTRY_H_
#define PGKEEL_SERVER_WRITES_LEDGER_LEDGER_ENTRY_H_

#include <cstdint>
#include <string>
#include <vector>

#include "pgkeel/v1/query.pb.h"
#include "server/exchange/atomic.h"
#include "server/writes/ledger/keyed_write.h"
#include "server/writes/ledger/ledger_sql.h"

namespace pgkeel {

// Whether a command with this purpose is the caller's SQL or settings, and not pgkeel's own.
inline bool IsCallers(Purpose purpose) {
  return purpose == Purpose::kSettings || purpose == Purpose::kStatement ||
         purpose == Purpose::kDescribe || purpose == Purpose::kTrial;
}

// Behind a dead connection, a transaction without this would hold its key against every retry.
void LimitIdling(Exchange& exchange);
// Comes before the call's settings. With an empty `response`, one must be recorded later.
void SendClaim(Exchange& exchange, const LedgerSql& sql, const KeyedWrite& write,
               const std::string& response);

class LedgerEntry final : public TransactionHooks {
 public:
  // BeforeCommit moves the results from `collector` to `response`. The write's statements are
  // numbered from `first`.
  //
  // Writes in a row mostly get the same short response. So the claim stores `last_response`, if
  // there is one, and only another response needs a second statement. BeforeCommit updates it.
  LedgerEntry(const LedgerSql& sql, const KeyedWrite& write, ResultCollector& collector,
              v1::BatchResponse& response, std::uint32_t first = 0,
              std::string* last_response = nullptr)
      : sql_(sql),
        write_(write),
        collector_(collector),
        response_(response),
        last_(first + Count(write.statements) - 1),
        last_response_(last_response) {}

  void AfterBegin(Exchange& exchange) override;
  void BeforeStatement(Exchange& exchange, std::uint32_t index) override;
  Task<Stopped> BeforeCommit(Exchange& exchange, RowSink& sink) override;
  // These come too late for the ledger, so only the first response has them.
  void AddCommitNotices();

 private:
  const LedgerSql& sql_;
  const KeyedWrite& write_;
  ResultCollector& collector_;
  v1::BatchResponse& response_;
  std::uint32_t last_;  // the number of its last statement
  std::string* last_response_;
  bool claim_sent_ = false;
  bool claim_has_response_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_LEDGER_LEDGER_ENTRY_H_
