#include "tests/bench/rig.h"

#include "tests/bench/pgbench.h"
#include "tests/bench/workloads.h"

namespace pgkeel::test {

Rig::Rig(bool quick)
    : quick_(quick), cluster_({{"shared_buffers", "1GB"}, {"max_wal_size", "2GB"}}) {
  CreateTables(cluster_.Url(), kScale);
  // A sequential scan alone would not keep a table of this size in shared memory.
  cluster_.Connect().Exec(
      "CHECKPOINT; CREATE EXTENSION pg_prewarm; "
      "SELECT pg_prewarm('pgbench_accounts'), pg_prewarm('pgbench_accounts_pkey')");
}

Variables Rig::ServerSettings(const std::string& database, int port) const {
  return {{"DATABASE_URL", cluster_.Url({.database = database, .port = port})},
          {"POOL_MIN_SIZE", std::to_string(kPoolSize)},
          {"POOL_MAX_SIZE", std::to_string(kPoolSize)}};
}

}  // namespace pgkeel::test
