// Point selects that can share messages. Each has a timeout, and a wrong answer throws.
#ifndef PGKEEL_TESTS_BENCH_MULTIPLEX_LOAD_H_
#define PGKEEL_TESTS_BENCH_MULTIPLEX_LOAD_H_

#include "pgkeel/client.h"
#include "tests/bench/meter.h"
#include "tests/support/server.h"

namespace pgkeel::test {

// Each caller is a thread.
Run SelectThroughLibrary(const Client& client, int callers, Seconds length);
// One thread keeps a call in flight for each caller, with StartQuery.
Run SelectWithPendingCalls(const Client& client, int callers, Seconds length);
// The same on a generated stub.
Run SelectOnMultiplexStub(const Server& server, int callers, Seconds length);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_BENCH_MULTIPLEX_LOAD_H_
