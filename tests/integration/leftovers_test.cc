// Statements that a trigger prepares out of sight, while resets do not look for them.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

class LeftoversTest : public ServerTest {
 protected:
  static constexpr const char* kCount =
      "SELECT count(*) FROM pg_prepared_statements WHERE from_sql";

  void SetUp() override {
    ServerTest::SetUp();
    sql().Exec(R"(CREATE TABLE t (n int);
      CREATE FUNCTION leave() RETURNS trigger LANGUAGE plpgsql AS
        $$BEGIN EXECUTE 'PREPARE mine AS SELECT 1'; RETURN NEW; END$$;
      CREATE TRIGGER leave BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION leave())");
    Start({{"POOL_MIN_SIZE", "1"},
           {"POOL_MAX_SIZE", "1"},
           {"PGKEEL_STATEMENT_CACHE_LIFETIME", "1m"}});
  }

  void RunPlainCalls() {
    for (int i = 0; i < 10; ++i) ASSERT_THAT(Query(server(), "SELECT 1"), Succeeds());
  }

  void LeaveAStatement() {
    RunPlainCalls();
    ASSERT_THAT(Query(server(), "INSERT INTO t VALUES (1)"), Succeeds());
    ASSERT_EQ(Query(server(), kCount).Text(), "1") << "the reset was expected not to scan";
  }
};

TEST_F(LeftoversTest, ACallWithOtherSettingsNeverMeetsOne) {
  LeaveAStatement();
  v1::QueryRequest request = Request(kCount);
  (*request.mutable_options()->mutable_settings())["app.tenant"] = "b";

  EXPECT_EQ(Query(server(), request).Text(), "0");
}

TEST_F(LeftoversTest, ACallThatRanOutOfTimeBeforeItLookedStillOwesTheLook) {
  LeaveAStatement();
  v1::QueryRequest request = Request(kCount);
  (*request.mutable_options()->mutable_settings())["app.tenant"] = "b";
  v1::QueryRequest hopeless = request;
  hopeless.mutable_options()->mutable_timeout()->set_nanos(1000);

  for (int i = 0; i < 6; ++i)
    ASSERT_THAT(Query(server(), hopeless), FailsWith(kTimeout, kNotExecuted));

  EXPECT_EQ(Query(server(), request).Text(), "0");
}

TEST_F(LeftoversTest, ACallThatCannotRunAgainNeverMeetsOne) {
  LeaveAStatement();

  EXPECT_THAT(Stream(server(), "INSERT INTO t VALUES (2)").Finish(), Succeeds());
  EXPECT_EQ(Query(server(), kCount).Text(), "0");
}

TEST_F(LeftoversTest, ACallThatFailsOverItsOwnIsRunAgain) {
  LeaveAStatement();

  EXPECT_THAT(Query(server(), "INSERT INTO t VALUES (2)"), Succeeds());
  EXPECT_EQ(Query(server(), "SELECT count(*) FROM t").Text(), "2");
}

TEST_F(LeftoversTest, ACallThatVisiblyRunsCodeLeavesNone) {
  RunPlainCalls();

  ASSERT_THAT(Query(server(), "DO $$BEGIN INSERT INTO t VALUES (1); END$$"), Succeeds());

  EXPECT_EQ(Query(server(), kCount).Text(), "0");
}

}  // namespace
}  // namespace pgkeel::test
