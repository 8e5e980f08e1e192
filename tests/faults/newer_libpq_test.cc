// The built server on a newer libpq than the one it was built against.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "tests/support/paths.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using NewerLibpqTest = ServerTest;

TEST_F(NewerLibpqTest, ACancelledInsertIsStoppedOnLibpq18) {
  sql().Exec("CREATE TABLE t (n int)");
  Start({{"LD_LIBRARY_PATH", SourceFile(".cache/tools/libpq-18")},
         {"POOL_MIN_SIZE", "1"},
         {"POOL_MAX_SIZE", "1"}});
  ASSERT_THAT(ReadFile("/proc/" + std::to_string(server().process().pid()) + "/maps"),
              testing::HasSubstr("/libpq-18/"))
      << "scripts/test installs it";
  const std::string backend = Query(server(), "SELECT pg_backend_pid()").Text();
  BackgroundQuery insert(server(), "INSERT INTO t SELECT 1 FROM pg_sleep(60)");
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));

  insert.Cancel();

  EXPECT_EQ(Query(server(), "SELECT pg_backend_pid()").Text(), backend);
  EXPECT_EQ(Query(server(), "SELECT count(*) FROM t WHERE n < $1", {Double(1.5)}).Text(), "0");
  EXPECT_THAT(Stream(server(), "SELECT generate_series(1, 100000)").Finish(), Succeeds());
  EXPECT_EQ(server().Health().recent_failures(), 0U);
}

}  // namespace
}  // namespace pgkeel::test
