// Runs the calls that carry SQL. Each ends within its budget, with no lease left.
#ifndef PGKEEL_SERVER_EXECUTOR_EXECUTOR_H_
#define PGKEEL_SERVER_EXECUTOR_EXECUTOR_H_

#include <optional>

#include "pgkeel/v1/query.pb.h"
#include "server/executor/ledger.h"
#include "server/executor/lender.h"
#include "server/executor/streams.h"
#include "server/pool/pool.h"
#include "server/sql/classify.h"

namespace pgkeel {

class Executor {
 public:
  Executor(const Config& config, Pool& pool, Vitals& vitals, Board& board);

  // Without write options: a keyed call goes through PlanWrite and the ledger.
  Task<Fallible<v1::QueryResponse>> Query(Call& call, const v1::QueryRequest& request);
  Task<Fallible<v1::BatchResponse>> Batch(Call& call, const v1::BatchRequest& request);

  // These send their own responses, and return the failure that ends the stream.
  Task<std::optional<Failure>> StreamQuery(Call& call, const v1::StreamQueryRequest& request,
                                           Outlet& outlet);
  Task<std::optional<Failure>> Transaction(Call& call, Inlet& inlet, Outlet& outlet);

  // A keyed Query is planned as a batch of one that is not `is_batch`.
  Task<Fallible<KeyedWrite>> PlanWrite(Call& call, const v1::BatchRequest& request, bool is_batch);
  Ledger& ledger() { return ledger_; }
  const Lender& lender() const { return lender_; }

 private:
  Task<Fallible<std::vector<PlannedStatement>>> PlanBatch(Call& call,
                                                          const v1::BatchRequest& request,
                                                          const CallSetup& setup,
                                                          bool in_transaction);

  const Config& config_;
  Board& board_;
  Classifier classifier_;
  Lender lender_;
  Ledger ledger_;
};

std::optional<Failure> CheckKey(const std::string& key);

// Adds the time since `arrival`, and the lifecycle and circuit states. Safe on any thread.
void Stamp(const Board& board, TimePoint arrival, Failure& failure);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXECUTOR_EXECUTOR_H_
