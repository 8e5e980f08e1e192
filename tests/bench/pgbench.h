// Runs pgbench, with one thread as pgkeel's client has.
#ifndef PGKEEL_TESTS_BENCH_PGBENCH_H_
#define PGKEEL_TESTS_BENCH_PGBENCH_H_

#include <string>

#include "tests/bench/meter.h"

namespace pgkeel::test {

struct Pgbench {
  std::string url;
  std::string mode;  // simple, extended or prepared
  int callers = 1;
  bool reconnects = false;  // for each transaction
};

// Creates and fills the tables, with each account's balance equal to its number.
void CreateTables(const std::string& url, int scale);

// Throws unless the balances and the history show exactly so many transfers.
void CheckTransfers(const std::string& url, double transfers);

// Throws if pgbench reports any error. Without a `script`, it runs its own default one.
Run RunScript(const Pgbench& pgbench, const std::string& script, std::chrono::seconds length);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_BENCH_PGBENCH_H_
