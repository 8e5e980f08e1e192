// Deletes expired keys from the ledger, once this process has used it.
#ifndef PGKEEL_SERVER_WRITES_LEDGER_PRUNER_H_
#define PGKEEL_SERVER_WRITES_LEDGER_PRUNER_H_

#include "server/telemetry/log.h"
#include "server/writes/ledger/ledger.h"

namespace pgkeel {

class Pruner {
 public:
  Pruner(Loop& loop, const Config& config, Ledger& ledger, Log& log);

  Task<> Run();
  void Stop() { call_.Interrupt(Call::Interruption::kShutdown, kLongAgo); }

 private:
  const Config& config_;
  Ledger& ledger_;
  Log& log_;
  Call call_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_LEDGER_PRUNER_H_
