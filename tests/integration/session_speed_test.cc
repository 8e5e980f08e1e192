// What a warm session saves, and that saving it changes no result.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <functional>
#include <string>

#include "tests/support/pool_watch.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

class SessionSpeedTest : public ServerTest {
 protected:
  void SetUp() override {
    sql().Exec(R"(CREATE TABLE t AS SELECT 1 AS id, 'a'::text AS grade;
      CREATE FUNCTION steady() RETURNS int STABLE LANGUAGE sql AS 'SELECT 1';
      CREATE FUNCTION moody() RETURNS int LANGUAGE sql AS 'SELECT 1';
      CREATE FUNCTION with_variable() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END')");
    StartThroughProxy(FixedPool(
        1, {{"PGKEEL_STATEMENT_CACHE_LIFETIME", "1h"}, {"POOL_VALIDATION_IDLE_TIME", "1h"}}));
    ASSERT_TRUE(Eventually([&] { return server().Health().has_latency(); }));
  }

  // Of `work` once it is warm.
  int RoundTrips(const std::function<void()>& work) {
    work();
    work();
    proxy().ResetCounters();
    work();
    return proxy().Counters().round_trips;
  }

  static void Select(SessionCall& session) {
    EXPECT_EQ(session.Text("SELECT grade FROM t WHERE id = $1", {Int(1)}), "a");
  }
};

TEST_F(SessionSpeedTest, AWarmSelectIsOneRoundTripWhateverItsSettings) {
  for (const v1::Pinning pinning :
       {v1::PINNING_STICKY, v1::PINNING_WHEN_NEEDED, v1::PINNING_ALWAYS}) {
    SCOPED_TRACE(pinning);
    SessionCall plain(server(), PinningOption(pinning));
    EXPECT_EQ(RoundTrips([&] { Select(plain); }), 1);
    EXPECT_EQ(proxy().Count(Direction::kToServer, 'P', "FROM t"), 0);
    if (pinning != v1::PINNING_ALWAYS) {
      EXPECT_EQ(proxy().Count(Direction::kToServer, 'P', "SAVEPOINT"), 0);
    }
    ASSERT_THAT(plain.Close(), Succeeds());

    SessionCall session(server(), PinningOption(pinning, {{"app.x", "1"}, {"work_mem", "5MB"}}));
    EXPECT_EQ(RoundTrips([&] { Select(session); }), 1);
    ASSERT_THAT(session.Run("SET TIME ZONE 'Asia/Tokyo'"), Succeeds());
    EXPECT_EQ(RoundTrips([&] { Select(session); }), 1);
    ASSERT_THAT(session.Close(), Succeeds());
  }
}

TEST_F(SessionSpeedTest, ATransactionIsOneRoundTripForEachStep) {
  SessionCall session(server(), SettingsOption({{"app.x", "1"}}));

  const int round_trips = RoundTrips([&] {
    session.Run("BEGIN");
    Select(session);
    EXPECT_EQ(session.Text("COMMIT"), "COMMIT");
  });

  EXPECT_EQ(round_trips, 3);
}

TEST_F(SessionSpeedTest, AHundredStatementsInAStepAreOneRoundTrip) {
  SessionCall session(server());
  v1::SessionRequest step;
  for (int i = 0; i < 100; ++i)
    *step.mutable_statements()->add_statements() = Statement("SELECT $1 - $2", {Int(i), Int(1)});

  EXPECT_EQ(RoundTrips([&] { EXPECT_EQ(session.Run(step).Text(), "98"); }), 1);
}

TEST_F(SessionSpeedTest, OnlyWhatIsSuspectIsAskedAbout) {
  SessionCall session(server(), PinningOption(v1::PINNING_WHEN_NEEDED));
  for (const char* innocent :
       {"SELECT steady(), now(), random(), count(*) FROM t", "UPDATE t SET id = 1",
        "SELECT set_config('app.x', '1', true)", "SET app.x = 1", "SET TIME ZONE 'UTC'"})
    ASSERT_THAT(session.Run(innocent), Succeeds());
  EXPECT_EQ(proxy().Count(Direction::kToServer, 'P', "pg_lock_status"), 0);

  for (int i = 0; i < 5; ++i) ASSERT_THAT(session.Run("SELECT moody()"), Succeeds());

  EXPECT_EQ(proxy().Count(Direction::kToServer, 'P', "pg_lock_status"), 5);
}

TEST_F(SessionSpeedTest, AMigrationFromOutsideNeverShowsInAWarmStep) {
  SessionCall session(server());
  const std::string select = "SELECT ARRAY[grade] FROM t";
  for (int round = 0; round < 3; ++round) {
    for (int warm = 0; warm < 2; ++warm) ASSERT_THAT(session.Run(select), Succeeds());
    const std::string type = "grade" + std::to_string(round);
    sql().Exec("CREATE TYPE " + type + " AS ENUM ('a'); ALTER TABLE t ALTER grade TYPE " + type +
               " USING grade::text::" + type);

    if (round == 1) session.Script("BEGIN; INSERT INTO t (id) SELECT 2 WHERE false");
    const StepAnswer answer =
        round == 2 ? session.Run(StatementsStep({"SELECT 7", select})) : session.Run(select);

    ASSERT_THAT(answer, Succeeds());
    EXPECT_EQ(answer.results.size(), round == 2 ? 2U : 1U);
    EXPECT_THAT(answer.results.back().columns(0).type_name(), testing::HasSubstr(type));
    EXPECT_TRUE(answer.results.back().rows(0).values(0).has_array_value()) << answer;
    if (round == 1) {
      EXPECT_EQ(session.Text("COMMIT"), "COMMIT");
    }
  }
}

TEST_F(SessionSpeedTest, ASessionsOwnStatementsSurviveChangesToTheCache) {
  SessionCall session(server(), PinningOption(v1::PINNING_WHEN_NEEDED));
  Select(session);
  ASSERT_TRUE(session.Run("PREPARE p AS SELECT 5").pinned);

  ASSERT_THAT(session.Run("CREATE TABLE other ()"), Succeeds());
  Select(session);

  EXPECT_EQ(session.Text("EXECUTE p"), "5");
}

TEST_F(SessionSpeedTest, AChangeThatNobodyElseCouldSeeFlushesNothing) {
  const auto warm = [&] { EXPECT_EQ(Query(server(), "SELECT id FROM t").Text(), "1"); };
  const std::string backend = Query(server(), "SELECT pg_backend_pid()").Text();
  warm();
  proxy().ResetCounters();

  for (const char* harmless :
       {"CREATE TEMP TABLE scratch ()", "DO 'BEGIN END'", "DROP TYPE IF EXISTS nosuch"})
    ASSERT_THAT(Query(server(), harmless), Succeeds());
  ASSERT_THAT(SessionCall(server()).Script("BEGIN; CREATE TABLE undone (); ROLLBACK"), Succeeds());
  warm();

  EXPECT_EQ(proxy().Count(Direction::kToServer, 'P', "SELECT id FROM t"), 0);
  EXPECT_EQ(Query(server(), "SELECT pg_backend_pid()").Text(), backend);
  ASSERT_THAT(Query(server(), "CREATE TABLE kept ()"), Succeeds());
  warm();
  EXPECT_EQ(proxy().Count(Direction::kToServer, 'P', "SELECT id FROM t"), 1);
}

TEST_F(SessionSpeedTest, ANewDefaultOfTheDatabaseIsSeenAtOnce) {
  ASSERT_THAT(Query(server(), "ALTER DATABASE " + database() + " SET search_path = north"),
              Succeeds());

  EXPECT_EQ(SessionCall(server()).Text("SHOW search_path"), "north");
}

}  // namespace
}  // namespace pgkeel::test
