#include "tests/support/pool_watch.h"

#include <utility>

namespace pgkeel::test {

Variables FixedPool(int size, Variables more) {
  more.insert({{"POOL_MIN_SIZE", std::to_string(size)}, {"POOL_MAX_SIZE", std::to_string(size)}});
  return more;
}

Variables WideMargin(Variables more) {
  more.insert({{"PGKEEL_MIN_MARGIN", "1s"}, {"PGKEEL_MAX_MARGIN", "1s"}});
  return more;
}

bool ComesToLend(const Server& server, int connections) {
  return Eventually(
      [&] { return std::cmp_equal(server.Stats().pool().active_connections(), connections); });
}

bool ComeToWaitFor(Sql& sql, const std::string& event, int backends) {
  return Eventually([&] {
    sql.Exec("SELECT pg_stat_clear_snapshot()");
    return sql.Number(
               "SELECT count(*) FROM pg_stat_activity"
               " WHERE datname = current_database() AND wait_event = $1",
               {event}) == backends;
  });
}

}  // namespace pgkeel::test
