// Point selects on sessions, from one thread and one channel.
#ifndef PGKEEL_TESTS_BENCH_SESSION_LOAD_H_
#define PGKEEL_TESTS_BENCH_SESSION_LOAD_H_

#include "tests/bench/meter.h"
#include "tests/support/server.h"

namespace pgkeel::test {

// Each caller has a session, and each step a timeout. A wrong answer throws.
Run SelectOnSessions(const Server& server, int callers, Seconds length);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_BENCH_SESSION_LOAD_H_
