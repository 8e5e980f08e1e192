// A login that cannot connect, and a caller that floods, harm no other caller.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "tests/support/callers_test.h"
#include "tests/support/flood.h"
#include "tests/support/keyed_calls.h"
#include "tests/support/pool_watch.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class LoginFaultsTest : public CallersTest {
 protected:
  static constexpr const char* kLogins = "callers: {a: {$a}, b: {$b}}";

  void SetUp() override {
    sql().Exec(
        "CREATE TABLE t (position serial, name text, author name DEFAULT session_user); "
        "GRANT ALL ON t, t_position_seq TO PUBLIC");
  }

  void ExpectOnlyARefused(const std::string& cause) {
    for (int i = 0; i < 12; ++i) {
      const Answer answer = Query(As("a"), "SELECT 1");
      EXPECT_THAT(answer, FailsWith(kConnectionFailed, kNotExecuted));
      EXPECT_THAT(answer.failure.message(),
                  testing::AllOf(HasSubstr(RoleOf("a")), HasSubstr(cause)));
      EXPECT_THAT(Query(As(i % 2 == 0 ? "b" : "c"), "SELECT 1"), Succeeds());
    }
    EXPECT_EQ(As("admin").Health().state(), v1::LIFECYCLE_STATE_HEALTHY);
    EXPECT_EQ(server().Health().circuit(), v1::CIRCUIT_STATE_CLOSED);
  }
  bool ComesToWork(const std::string& caller) {
    As(caller);
    return Eventually([&] { return Query(server(), "SELECT 1").ok(); });
  }

  void StartWithSpool(const std::string& callers) {
    StartWithCallers(callers, {{"DATABASE_URL", ProxyUrl()},
                               {"PGKEEL_SPOOL_DIR", folder_.Path("spool")},
                               {"PGKEEL_RECONNECT_MAX_DELAY", "200ms"},
                               {"PGKEEL_RECONNECT_MIN_DELAY", "100ms"}});
  }
  void BeginOutage() {
    proxy().Refuse();
    proxy().ResetAll();
    ASSERT_TRUE(As("admin").WaitForState(v1::LIFECYCLE_STATE_UNHEALTHY));
  }
  // The caller is the first letter of the name.
  v1::WriteState Write(const std::string& name) {
    const Answer answer = Query(As(name.substr(0, 1)),
                                Bufferable(name, "INSERT INTO t (name) VALUES ($1)", {Text(name)}));
    EXPECT_THAT(answer, Succeeds());
    return answer.response.info().write_state();
  }
  bool BacklogComesTo(std::uint64_t writes) {
    As("admin");
    return Eventually([&] { return server().Stats().spool().backlog() == writes; });
  }
  std::string Written() {
    return sql().Scalar("SELECT string_agg(name, ' ' ORDER BY position) FROM t");
  }
  std::string AuthorsOf(const std::string& caller) {
    return sql().Scalar("SELECT string_agg(DISTINCT author, ' ') FROM t WHERE name ^@ $1",
                        {caller});
  }
};

TEST_F(LoginFaultsTest, AWrongPasswordFailsItsCallerAloneUntilTheFileIsMended) {
  StartWithCallers(kLogins);
  folder_.Write("a.password", "wrong");

  ExpectOnlyARefused("password authentication failed");
  EXPECT_THAT(server().Log(), testing::Not(HasSubstr("secret")));

  folder_.Write("a.password", "secret a");
  EXPECT_TRUE(ComesToWork("a"));
}

TEST_F(LoginFaultsTest, ARotatedPasswordNeedsNoRestart) {
  StartWithCallers(kLogins);
  ASSERT_THAT(Query(As("a"), "SELECT 1"), Succeeds());

  sql().Exec("ALTER ROLE " + RoleOf("a") + " PASSWORD 'rotated'");
  folder_.Write("a.password", "rotated");
  ASSERT_THAT(ResetPool(As("admin")), Succeeds());

  EXPECT_THAT(Query(As("a"), "SELECT 1"), Succeeds());
}

TEST_F(LoginFaultsTest, ADroppedRoleFailsItsCallerAlone) {
  StartWithCallers(kLogins);
  sql().Exec("DROP ROLE " + RoleOf("a"));

  ExpectOnlyARefused("does not exist");
}

TEST_F(LoginFaultsTest, ARoleAtItsConnectionLimitFailsItsCallerAlone) {
  StartWithCallers(kLogins);
  sql().Exec("ALTER ROLE " + RoleOf("a") + " CONNECTION LIMIT 1");
  {
    const Sql elsewhere(cluster().Url({RoleOf("a"), "secret a", database()}));
    ExpectOnlyARefused("too many connections for role");
  }
  ASSERT_TRUE(ComesToWork("a"));

  // Its calls then share the one connection that it may have.
  const grpc::ByteBuffer slow = Encoded(Request("SELECT pg_sleep(0.02)"));
  EXPECT_THAT(Flood(server().address(), slow, {.calls = 20, .token = TokenOf("a")}).Await(),
              testing::Each(Succeeds()));
  EXPECT_EQ(As("admin").Health().state(), v1::LIFECYCLE_STATE_HEALTHY);
}

TEST_F(LoginFaultsTest, ARefusedLoginsWritesWaitInOrderWhileTheOthersPass) {
  StartWithSpool(kLogins);
  BeginOutage();
  for (const char* name : {"a1", "b1", "a2", "c1", "b2"})
    ASSERT_EQ(Write(name), v1::WRITE_STATE_BUFFERED);
  sql().Exec("ALTER ROLE " + RoleOf("a") + " NOLOGIN");

  proxy().Accept();
  ASSERT_TRUE(BacklogComesTo(2));
  EXPECT_EQ(Written(), "b1 c1 b2");
  EXPECT_EQ(server().Metric("pgkeel_spool_waiting_logins"), 1);
  EXPECT_TRUE(server().WaitForState(v1::LIFECYCLE_STATE_HEALTHY));
  EXPECT_EQ(Write("b3"), v1::WRITE_STATE_COMMITTED);
  EXPECT_EQ(Write("a3"), v1::WRITE_STATE_BUFFERED);

  sql().Exec("ALTER ROLE " + RoleOf("a") + " LOGIN");
  ASSERT_TRUE(BacklogComesTo(0));
  EXPECT_EQ(Written(), "b1 c1 b2 b3 a1 a2 a3");
  EXPECT_EQ(AuthorsOf("a"), RoleOf("a"));
  EXPECT_EQ(AuthorsOf("b"), RoleOf("b"));
  EXPECT_EQ(AuthorsOf("c"), ServerLogin().user);
  EXPECT_EQ(server().Stats().spool().dead_letters(), 0U);
}

TEST_F(LoginFaultsTest, LongRowsOfPlainInsertsAreEachReplayedAsTheirOwnLogin) {
  StartWithSpool(kLogins);
  BeginOutage();
  std::string names;
  for (int n = 0; n < 120; ++n) {
    const std::string name = "abc"[n / 20 % 3] + std::to_string(n);
    ASSERT_EQ(Write(name), v1::WRITE_STATE_BUFFERED);
    names += (n == 0 ? "" : " ") + name;
  }

  proxy().Accept();
  ASSERT_TRUE(BacklogComesTo(0));

  EXPECT_EQ(Written(), names);
  EXPECT_EQ(AuthorsOf("a"), RoleOf("a"));
  EXPECT_EQ(AuthorsOf("b"), RoleOf("b"));
  EXPECT_EQ(AuthorsOf("c"), ServerLogin().user);
}

TEST_F(LoginFaultsTest, ABufferedWriteIsReplayedAsTheLoginThatItHadAndNoOther) {
  StartWithSpool(kLogins);
  BeginOutage();
  ASSERT_EQ(Write("a1"), v1::WRITE_STATE_BUFFERED);
  ASSERT_EQ(Write("c1"), v1::WRITE_STATE_BUFFERED);
  ReloadCallers("callers: {c: {$c}}");

  proxy().Accept();
  ASSERT_TRUE(BacklogComesTo(1));
  ASSERT_TRUE(server().WaitForLog("replay_login_waits"));
  StartWithSpool("callers: {c: {$c}}");
  ASSERT_TRUE(server().WaitForLog("replay_login_waits"));
  EXPECT_EQ(Written(), "c1");
  EXPECT_EQ(AuthorsOf("c"), ServerLogin().user);

  ReloadCallers(kLogins);
  ASSERT_TRUE(BacklogComesTo(0));
  EXPECT_EQ(AuthorsOf("a"), RoleOf("a"));
}

TEST_F(LoginFaultsTest, AnOutageIsStillSeenWhenOnlyLoginsHoldConnections) {
  StartWithCallers(kLogins, FixedPool(1, {{"DATABASE_URL", ProxyUrl()},
                                          {"PGKEEL_RECONNECT_MAX_DELAY", "200ms"},
                                          {"PGKEEL_RECONNECT_MIN_DELAY", "100ms"}}));
  ASSERT_THAT(Query(As("a"), "SELECT 1"), Succeeds());

  BeginOutage();
  EXPECT_THAT(Query(As("a"), "SELECT 1").failure.code(),
              testing::AnyOf(kConnectionFailed, kCircuitOpen));

  proxy().Accept();
  EXPECT_TRUE(ComesToWork("a"));
  EXPECT_TRUE(ComesToWork("b"));
}

TEST_F(LoginFaultsTest, ACallerThatFillsTheMemoryBudgetLeavesRoomForAnothersLargeCall) {
  StartWithCallers("", {{"PGKEEL_MEMORY_BUDGET", "128MiB"},
                        {"POOL_MAX_SIZE", "4"},
                        {"PGKEEL_MAX_CONNECTIONS_PER_CALLER", "2"}});
  const std::string megabyte(kMiB, 'x');
  const grpc::ByteBuffer large =
      Encoded(Request("SELECT pg_sleep(60), $1::text", {Text(megabyte)}));
  const Flood flood(server().address(), large, {.calls = 200, .token = TokenOf("a")});
  ASSERT_TRUE(Eventually([&] {
    return flood.Endings().size() + ReportOn("a").waiting() + ReportOn("a").connections() == 200;
  }));
  ASSERT_GT(server().Metric("pgkeel_memory_refusals_total"), 0);

  EXPECT_EQ(Query(As("b"), "SELECT length($1)", {Text(megabyte)}).Text(), std::to_string(kMiB));
}

}  // namespace
}  // namespace pgkeel::test
