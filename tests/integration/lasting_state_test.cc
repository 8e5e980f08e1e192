// The state that DISCARD ALL leaves in a session, however it came to be there.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <set>
#include <string>
#include <vector>

#include "tests/support/pool_watch.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

class LastingStateTest : public ServerTest {
 protected:
  void SetUp() override {
    UseOwnCluster();
    sql().Exec(R"(CREATE EXTENSION dblink; SELECT pg_replication_origin_create('o');
      CREATE TABLE commands (command text);
      CREATE FUNCTION run(command text) RETURNS void LANGUAGE plpgsql AS
        $$BEGIN EXECUTE command; END$$;
      CREATE FUNCTION run_new() RETURNS trigger LANGUAGE plpgsql AS
        $$BEGIN PERFORM run(NEW.command); RETURN NULL; END$$;
      CREATE TRIGGER run BEFORE INSERT ON commands FOR EACH ROW EXECUTE FUNCTION run_new())");
    Start(FixedPool(1));
  }

  // Statements that run `command` in plain sight, and in a DO block.
  static std::vector<std::string> Visibly(const std::string& command) {
    return {command, "DO $do$BEGIN EXECUTE $c$" + command + "$c$; END$do$"};
  }

  // Runs `command` in each way, hidden ones included, with `check` after each.
  template <typename Check>
  void RunInEveryWay(const std::string& command, const Check& check) {
    for (const std::string& way : Visibly(command)) {
      ASSERT_THAT(Query(server(), way), Succeeds());
      check(way);
    }
    for (const char* way : {"SELECT run($1)", "INSERT INTO commands VALUES ($1)"}) {
      ASSERT_THAT(Query(server(), way, {Text(command)}), Succeeds());
      check(way);
      ASSERT_THAT(SessionCall(server()).Run(way, {Text(command)}), Succeeds());
      check(std::string("in a session: ") + way);
    }
    // The first of these makes the reset fail.
    for (const char* after : {"; DEALLOCATE ALL", "; PREPARE p AS SELECT 1"}) {
      Query(server(), "SELECT run($1)", {Text(command + after)});
      check(after);
    }
  }

  // A direct connection is the judge of what `question` should say.
  void ExpectNoTrace(const std::string& command, const std::string& question) {
    const std::string fresh = cluster().Connect(database()).Scalar(question);
    RunInEveryWay(command, [&](const std::string& way) {
      EXPECT_TRUE(Eventually([&] { return Query(server(), question).Text() == fresh; }, 2s)) << way;
    });
  }
};

TEST_F(LastingStateTest, AReplicationOriginNeverReachesTheNextCaller) {
  RunInEveryWay("SELECT pg_replication_origin_session_setup('o')", [&](const std::string& way) {
    EXPECT_EQ(Query(server(), "SELECT pg_replication_origin_session_is_setup()::text").Text(),
              "false")
        << way;
    // The origin is free again only when its backend has gone.
    ASSERT_TRUE(Eventually([&] { return Backends() == 1; }));
  });
}

TEST_F(LastingStateTest, ATemporaryReplicationSlotGoesWithItsCall) {
  ExpectNoTrace("SELECT pg_create_physical_replication_slot('s', false, true)",
                "SELECT count(*) FROM pg_replication_slots");
}

TEST_F(LastingStateTest, NoDblinkConnectionStaysOpen) {
  const std::string link = "'" + cluster().Url() + "'";
  ExpectNoTrace("SELECT dblink_connect('named', " + link + ")",
                "SELECT coalesce(cardinality(dblink_get_connections()), 0)");
  RunInEveryWay("SELECT dblink_connect(" + link + ")", [&](const std::string& way) {
    EXPECT_EQ(Query(server(), "SELECT dblink_exec('SET a.b = 1')").failure.postgres().sqlstate(),
              "08003")
        << way;
  });
}

TEST_F(LastingStateTest, ASeedNeverDecidesTheNextCallersNumbers) {
  Sql direct = cluster().Connect(database());
  direct.Exec("SELECT setseed(0.5)");
  std::set<std::string> seen = {direct.Scalar("SELECT random()::text")};
  for (const char* command : {"SELECT setseed(0.5)", "SELECT set_config('seed', '0.5', false)"}) {
    RunInEveryWay(command, [&](const std::string& way) {
      EXPECT_TRUE(seen.insert(Query(server(), "SELECT random()::text").Text()).second) << way;
    });
  }
}

TEST_F(LastingStateTest, ABackupEndsWithItsCallAndPinsASession) {
  const bool old = sql().Number("SHOW server_version_num") < 150000;
  const std::string start =
      old ? "SELECT pg_start_backup('b', true, false)" : "SELECT pg_backup_start('b', true)";
  const std::string stop =
      old ? "SELECT pg_stop_backup(false, false)" : "SELECT pg_backup_stop(false)";
  for (const std::string& way : Visibly(start)) {
    ASSERT_THAT(Query(server(), way), Succeeds());
    EXPECT_EQ(Query(server(), stop).failure.postgres().sqlstate(), "55000") << way;
  }

  SessionCall session(server());
  EXPECT_TRUE(session.Run(start).pinned);
  EXPECT_THAT(session.Run(stop), Succeeds());
}

}  // namespace
}  // namespace pgkeel::test
