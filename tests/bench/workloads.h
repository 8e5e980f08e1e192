// Each piece of work on the pgbench tables, as pgkeel's calls and as a pgbench script.
#ifndef PGKEEL_TESTS_BENCH_WORKLOADS_H_
#define PGKEEL_TESTS_BENCH_WORKLOADS_H_

#include <cstdint>
#include <string>

#include "tests/bench/load.h"
#include "tests/support/sql.h"

namespace pgkeel::test {

inline constexpr int kScale = 10;
inline constexpr int kAccounts = kScale * 100'000;

using QueryWork = Work<v1::QueryRequest, v1::QueryResponse>;
using BatchWork = Work<v1::BatchRequest, v1::BatchResponse>;

// The checks of point selects rely on every account's balance being its number.
void PickAccount(v1::Statement& select);  // makes an empty statement a point select first
bool HasBalance(const v1::Statement& select, const v1::Result& result);
QueryWork PointSelect();
QueryWork PointSelectInTurns(int texts);       // each spelt differently, and so prepared separately
QueryWork PointSelectAsTenants(int tenants);   // each with a setting of its own
QueryWork PointSelectInFunction(Sql session);  // which it creates there
BatchWork PointSelects(int count);
// pgbench's TPC-B-like transaction.
BatchWork Transfer();

// gRPC's own cost: the call never reaches the loop or the database.
Work<v1::HealthRequest, v1::HealthResponse> HealthCall();

struct Script {
  std::string timed;
  // Also compares each value, which costs pgbench time, and so serves as the warm-up.
  std::string checking = timed;
};

Script PointSelectScript();
// PostgreSQL's own cost: the commands that pgkeel sends for one of a run of Queries, in one flight.
Script FlightScript();
Script PipelinedSelectsScript(int count);
// A time limit and the select in one round trip, for a pooler that resets the session afterwards:
// as one text if `joined`, and otherwise pipelined.
Script SelectBeforeResetScript(bool joined);
// Behind a transaction pooler, only SET LOCAL inside a transaction is safe. `joined` sends all of
// the transaction as one text, which takes the simple protocol and values spliced into the SQL.
Script LimitedSelectScript(bool joined);
Script LimitedTransferScript(bool joined);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_BENCH_WORKLOADS_H_
