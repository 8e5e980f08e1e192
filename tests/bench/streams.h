// Reads the first accounts, decodes every cell, and throws unless they add up.
#ifndef PGKEEL_TESTS_BENCH_STREAMS_H_
#define PGKEEL_TESTS_BENCH_STREAMS_H_

#include <string>

#include "pgkeel/client.h"
#include "tests/bench/meter.h"
#include "tests/support/server.h"
#include "tests/support/sql.h"

namespace pgkeel::test {

Run StreamThroughPgkeel(const Server& server, int rows);
Run StreamThroughLibrary(const Client& client, int rows);
// In libpq's single-row mode.
Run StreamDirect(const Sql& session, int rows);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_BENCH_STREAMS_H_
