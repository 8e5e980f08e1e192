// What a keyed write adds to its own transaction: the claim of its key, and its response.
#ifndef PGKEEL_SERVER_EXECUTOR_LEDGER_ENTRY_H_
#define PGKEEL_SERVER_EXECUTOR_LEDGER_ENTRY_H_

#include <cstdint>
#include <string>
#include <vector>

#include "pgkeel/v1/query.pb.h"
#include "server/executor/ledger_sql.h"
#include "server/executor/scripts.h"

namespace pgkeel {

// Points into the request that it was planned from.
struct KeyedWrite {
  std::string key;
  std::string hash;
  CallSetup setup;
  std::vector<PlannedStatement> statements;
};

class LedgerEntry final : public Envelope {
 public:
  // Seal moves the results from `collector` to `response`.
  LedgerEntry(const LedgerSql& sql, const KeyedWrite& write, Collector& collector,
              v1::BatchResponse& response)
      : sql_(sql), write_(write), collector_(collector), response_(response) {}

  void Open(Exchange& exchange) override;
  void Precede(Exchange& exchange, std::uint32_t index) override;
  Task<bool> Seal(Exchange& exchange, RowSink& sink) override;
  // These come too late for the ledger, so only the first response has them.
  void AddCommitNotices();

 private:
  Parameters& AddKey(Parameters& parameters) const;

  const LedgerSql& sql_;
  const KeyedWrite& write_;
  Collector& collector_;
  v1::BatchResponse& response_;
  bool claim_sent_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXECUTOR_LEDGER_ENTRY_H_
