// Applies a run of keyed writes in order, each in a transaction of its own, so that they share one
// wait for the disk and the standby.
//
// Their commits do not wait. One more on the same connection does, and since PostgreSQL writes and
// replicates its log in order, that one's confirmation covers them all. A write of which the result
// says nothing may be committed or not, and Ledger::Apply finds out which.
#ifndef PGKEEL_SERVER_WRITES_LEDGER_WRITE_RUN_H_
#define PGKEEL_SERVER_WRITES_LEDGER_WRITE_RUN_H_

#include <cstddef>
#include <optional>
#include <span>
#include <string>

#include "server/writes/ledger/keyed_write.h"
#include "server/writes/ledger/ledger_sql.h"

namespace pgkeel {

struct RunResult {
  std::size_t confirmed = 0;  // how many, from the first on, are as safe as any commit
  // Why PostgreSQL refused the next for good. It judged that on top of confirmed writes only.
  std::optional<Failure> rejection;
  bool troubled = true;  // something else than a rejection or the run's time ended it
};

// False for a write whose effects on other calls are dealt with only when its lease ends.
bool MayJoinRun(const KeyedWrite& write);

// Only a connection to `database` will do.
Task<RunResult> ApplyRun(Engine& engine, const LedgerSql& sql, Call& call,
                         std::span<const KeyedWrite> writes, const std::string& database);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_LEDGER_WRITE_RUN_H_
