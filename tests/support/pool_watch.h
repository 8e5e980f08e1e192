// Setting up the server's pool, and watching what its connections do.
#ifndef PGKEEL_TESTS_SUPPORT_POOL_WATCH_H_
#define PGKEEL_TESTS_SUPPORT_POOL_WATCH_H_

#include <string>

#include "tests/support/server.h"
#include "tests/support/sql.h"

namespace pgkeel::test {

// The settings for a pool that always has this many connections.
Variables FixedPool(int size, Variables more = {});

// The settings that keep half of a short budget back, so that PostgreSQL answers a timeout in time
// on a loaded machine too.
Variables WideMargin(Variables more = {});

// Whether the pool comes to have just this many connections lent out.
[[nodiscard]] bool ComesToLend(const Server& server, int connections);

// Whether just this many backends of `sql`'s database come to wait for that event of
// pg_stat_activity, such as "PgSleep", "advisory" or "ClientWrite".
[[nodiscard]] bool ComeToWaitFor(Sql& sql, const std::string& event, int backends = 1);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_POOL_WATCH_H_
