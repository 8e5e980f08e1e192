// Keyed calls: to the database through the ledger or, when they ask for it and must, to the spool.
#ifndef PGKEEL_SERVER_WRITES_KEYED_WRITES_H_
#define PGKEEL_SERVER_WRITES_KEYED_WRITES_H_

#include <memory>
#include <optional>

#include "pgkeel/v1/admin_service.pb.h"
#include "server/writes/ledger/ledger.h"
#include "server/writes/ledger/pruner.h"
#include "server/writes/spool/dead_letters.h"
#include "server/writes/spool/replayer.h"
#include "server/writes/spool/spool.h"

namespace pgkeel {

inline bool HasWriteOptions(const v1::WriteOptions& write) {
  return !write.idempotency_key().empty() || write.buffer_if_unavailable();
}

class KeyedWrites {
 public:
  KeyedWrites(Loop& loop, const Config& config, Engine& engine, Pool& pool, SharedStats& stats,
              Log& log);

  // Opens the spool, if one is configured.
  absl::Status Open();
  void Start();
  void Stop();
  bool disk_busy() const { return spool_ != nullptr && spool_->disk().jobs_in_flight() > 0; }

  Task<Fallible<v1::QueryResponse>> Query(Call& call, v1::QueryRequest request);
  Task<Fallible<v1::BatchResponse>> Write(Call& call, const v1::BatchRequest& request,
                                          bool is_batch);
  Task<Fallible<v1::GetWriteResponse>> GetWrite(Call& call, const Budget& budget,
                                                const v1::GetWriteRequest& request);

  // These fail when there is no spool.
  Fallible<DeadLetters> dead_letters();
  Task<Fallible<v1::AdoptSpoolResponse>> Adopt(Call& call, TimePoint deadline);

 private:
  Task<Fallible<v1::BatchResponse>> Buffer(Call& call, const Budget& budget,
                                           const v1::BatchRequest& request, const KeyedWrite& write,
                                           const std::optional<Failure>& cause);

  Loop& loop_;
  const Config& config_;
  Engine& engine_;
  Ledger ledger_;
  Pool& pool_;
  SharedStats& stats_;
  Log& log_;
  Pruner pruner_;
  std::unique_ptr<Spool> spool_;  // these two, or neither
  std::unique_ptr<Replayer> replayer_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_KEYED_WRITES_H_
