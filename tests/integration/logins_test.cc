// Callers with logins of their own, on a pool of one.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "absl/strings/str_split.h"
#include "absl/strings/substitute.h"
#include "tests/support/callers_test.h"
#include "tests/support/copy_calls.h"
#include "tests/support/keyed_calls.h"
#include "tests/support/listen_call.h"
#include "tests/support/multiplex_stream.h"
#include "tests/support/paths.h"
#include "tests/support/pool_watch.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class LoginsTest : public CallersTest {
 protected:
  static constexpr const char* kTwoLogins = "callers: {a: {$a}, b: {$b}}";

  // Each role has a schema of its name, and its own rows of "notes".
  void SetUp() override {
    sql().Exec(absl::Substitute(R"(
      CREATE SCHEMA AUTHORIZATION $0 CREATE TABLE own (n int);
      CREATE SCHEMA AUTHORIZATION $1 CREATE TABLE own (n text);
      CREATE TABLE notes (body text, author name DEFAULT current_user);
      ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
      CREATE POLICY by_author ON notes USING (author = current_user);
      GRANT ALL ON notes TO $0, $1)",
                                RoleOf("a"), RoleOf("b")));
  }

  std::string SqlstateOf(const std::string& caller, const std::string& text) {
    return Query(As(caller), text).failure.postgres().sqlstate();
  }
  std::string Notes() {
    return sql().Scalar(
        "SELECT string_agg(body || ' by ' || author, ', ' ORDER BY body) FROM notes");
  }
};

TEST_F(LoginsTest, EveryKindOfCallRunsAsItsCallersLogin) {
  StartWithCallers(kTwoLogins, FixedPool(1));
  const std::string who = "SELECT session_user::text";

  for (const std::string caller : {"a", "b", "admin"}) {
    const std::string role = caller == "admin" ? ServerLogin().user : RoleOf(caller);
    As(caller);
    EXPECT_EQ(Query(server(), who).Text(), role);
    EXPECT_EQ(Query(server(), Keyed("key", who)).Text(), role);
    EXPECT_EQ(Batch(server(), BatchOfSql({who}, Mode::kIndependent)).Text(0), role);
    std::vector<v1::StreamQueryResponse> streamed;
    EXPECT_THAT(Stream(server(), who).Finish(&streamed), Succeeds());
    EXPECT_THAT(streamed.at(0).DebugString(), HasSubstr('"' + role + '"'));
    EXPECT_EQ(Txn(server()).Text(who), role);
    EXPECT_EQ(SessionCall(server()).Text(who), role);
    EXPECT_EQ(MultiplexStream(server()).Run(Request(who)).Text(), role);
    EXPECT_EQ(CopyOutCall(server(), "COPY (" + who + ") TO STDOUT").Finish().data, role + "\n");
  }
  EXPECT_THAT(CopyInCall(As("a"), "COPY own FROM STDIN").Commit("7\n"), Succeeds());
  EXPECT_EQ(sql().Scalar("SELECT n FROM " + RoleOf("a") + ".own"), "7");

  ListenCall listener(As("a"), {"news"});
  ASSERT_EQ(listener.Next(), ListenCall::kListening);
  EXPECT_THAT(Query(As("b"), "NOTIFY news, 'from b'"), Succeeds());
  EXPECT_EQ(listener.Next(), "news: from b");
}

TEST_F(LoginsTest, NoSqlReachesAnotherLoginsRights) {
  StartWithCallers(kTwoLogins, FixedPool(1));
  ASSERT_THAT(Query(As("a"), "INSERT INTO notes VALUES ('secret')"), Succeeds());

  for (const std::string& other : {RoleOf("a"), ServerLogin().user}) {
    for (const std::string setting : {"role", "session_authorization"}) {
      EXPECT_THAT(Query(As("b"), "SELECT set_config($1, $2, true)", {Text(setting), Text(other)})
                      .failure.postgres()
                      .sqlstate(),
                  testing::AnyOf("42501", "22023"));
      EXPECT_FALSE(SessionCall(As("b"), SettingsOption({{setting, other}})).Run("SELECT 1").ok());
    }
  }
  EXPECT_EQ(SqlstateOf("b", "SELECT * FROM " + RoleOf("a") + ".own"), "42501");
  SessionCall session(As("b"));
  ASSERT_THAT(session.Script("RESET SESSION AUTHORIZATION; RESET ROLE"), Succeeds());
  EXPECT_EQ(session.Text("SELECT count(*) FROM notes"), "0");
}

TEST_F(LoginsTest, NoSettingPlanOrParameterTypeCrossesAsTheyAlternate) {
  StartWithCallers("callers: {a: {$a, settings: {app.team: red}}, b: {$b}}", FixedPool(1));
  const std::string insert = "INSERT INTO own VALUES ($1) RETURNING n";

  for (int round = 1; round <= 3; ++round) {
    for (const std::string caller : {"a", "b"}) {
      As(caller);
      ASSERT_THAT(Query(server(), "INSERT INTO notes VALUES ($1)", {Text(caller)}), Succeeds());
      // Often enough for PostgreSQL to keep a generic plan.
      for (int i = 0; i < 7; ++i) {
        EXPECT_EQ(Query(server(), insert, {Text("007")}).Text(), caller == "a" ? "7" : "007");
        EXPECT_EQ(Query(server(), "SELECT string_agg(body, '') FROM notes").Text(),
                  std::string(round, caller[0]));
      }
      EXPECT_EQ(Query(server(),
                      "SELECT concat(current_setting('app.team', true), "
                      "current_setting('app.kept', true), to_regclass('left_behind'))")
                    .Text(),
                caller == "a" ? "red" : "");
      EXPECT_THAT(
          SessionCall(server()).Script("SET app.kept = 'x'; CREATE TEMP TABLE left_behind ()"),
          Succeeds());
    }
  }
  EXPECT_TRUE(Eventually([&] { return Backends() == 1; }));
}

TEST_F(LoginsTest, EachLoginHasItsOwnKeys) {
  StartWithCallers(kTwoLogins, FixedPool(1));
  const auto write = [](const std::string& body) {
    return Keyed("same", "INSERT INTO notes VALUES ($1) RETURNING body", {Text(body)});
  };

  for (const bool repeat : {false, true}) {
    for (const std::string caller : {"a", "b"}) {
      const Answer answer = Query(As(caller), write(caller));
      EXPECT_EQ(answer.Text(), caller);
      EXPECT_EQ(answer.response.info().duplicate(), repeat);
    }
  }
  EXPECT_THAT(Query(As("a"), write("other")), FailsWith(kInvalidRequest, kNotExecuted));
  EXPECT_EQ(GetWrite(As("a"), "same").state(), v1::WRITE_STATE_COMMITTED);
  EXPECT_NE(GetWrite(As("c"), "same").state(), v1::WRITE_STATE_COMMITTED);
  EXPECT_EQ(Notes(), "a by " + RoleOf("a") + ", b by " + RoleOf("b"));
}

TEST_F(LoginsTest, NoLoginCanReadForgeOrDeleteAnothersKeys) {
  StartWithCallers(kTwoLogins, FixedPool(1));
  const v1::QueryRequest write = Keyed("key", "INSERT INTO notes VALUES ('once')");
  ASSERT_THAT(Query(As("a"), write), Succeeds());
  ASSERT_THAT(Query(As("b"), Keyed("key", "SELECT 1")), Succeeds());

  for (const std::string text : {
           "SELECT * FROM pgkeel_ledger",
           "DELETE FROM pgkeel_ledger",
           "TRUNCATE pgkeel_ledger",
           "INSERT INTO pgkeel_ledger VALUES ('a', 'next', 1, '', 'x')",
           "UPDATE pgkeel_callers SET login = session_user",
           "SELECT * FROM pgkeel_get_key('a', 'key')",
           "SELECT pgkeel_put_key('a', 'next', '', 'x', 'claim')",
           "SELECT pgkeel_put_key('a', 'key', '', 'x', 'correct')",
           "SELECT pgkeel_put_key('admin', 'key', '', 'x', 'claim')",
           "DROP FUNCTION pgkeel_put_key",
       }) {
    EXPECT_EQ(SqlstateOf("b", text), "42501") << text;
  }
  const StepAnswer shadowed = SessionCall(As("b")).Script(
      "CREATE TEMP TABLE pgkeel_callers AS SELECT 'a' AS caller, session_user::text AS login; "
      "SELECT * FROM pgkeel_get_key('a', 'key')");
  EXPECT_EQ(shadowed.failure.postgres().sqlstate(), "42501");
  EXPECT_TRUE(Query(As("a"), write).response.info().duplicate());
  EXPECT_EQ(sql().Number("SELECT count(*) FROM pgkeel_ledger"), 2);
}

TEST_F(LoginsTest, TheManualsSqlServesAMainRoleThatMayCreateNothing) {
  const std::string main_role = cluster().CreateRole();
  const std::vector<std::string> parts =
      absl::StrSplit(ReadFile(SourceFile("docs/writes.md")), "```");
  for (const std::string& part : parts) {
    if (part.starts_with("sql\nCREATE TABLE public.pgkeel_"))
      sql().Exec(absl::StrReplaceAll(part.substr(3), {{"app_role", main_role}}));
  }
  sql().Exec("REVOKE CREATE ON SCHEMA public FROM PUBLIC");
  StartWithCallers(kTwoLogins,
                   {{"DATABASE_URL", cluster().Url({.user = main_role, .database = database()})}});
  const v1::QueryRequest write = Keyed("key", "INSERT INTO notes VALUES ('once') RETURNING body");

  EXPECT_EQ(Query(As("a"), write).Text(), "once");
  EXPECT_EQ(Query(server(), write).Text(), "once");
  EXPECT_EQ(Notes(), "once by " + RoleOf("a"));
}

TEST_F(LoginsTest, AKeyStaysWithItsCallerWhenTheLoginChanges) {
  StartWithCallers("callers: {a: {}}", FixedPool(1));
  const v1::QueryRequest write = Keyed("key", "SELECT session_user::text");
  ASSERT_EQ(Query(As("a"), write).Text(), ServerLogin().user);

  for (const std::string terms : {"$a", "$b", ""}) {
    ReloadCallers("callers: {a: {" + terms + "}}");
    const Answer answer = Query(As("a"), write);
    EXPECT_TRUE(answer.response.info().duplicate()) << answer;
    EXPECT_EQ(answer.Text(), ServerLogin().user);
    if (terms != "$b") continue;
    Sql former(cluster().Url({RoleOf("a"), "secret a", database()}));
    EXPECT_THROW(former.Exec("SELECT pgkeel_get_key('a', 'key')"), std::runtime_error);
  }
}

TEST_F(LoginsTest, ANewLoginReopensSessionsAsSoonAsTheyHoldNothing) {
  StartWithCallers("callers: {a: {}}");
  SessionCall idle(As("a"));
  SessionCall busy(As("a"));
  ASSERT_EQ(idle.Text("SELECT session_user::text"), ServerLogin().user);
  ASSERT_THAT(busy.Run("BEGIN"), Succeeds());

  ReloadCallers(kTwoLogins);

  EXPECT_TRUE(idle.Finish().failure.reopen_session());
  EXPECT_EQ(busy.Text("SELECT session_user::text"), ServerLogin().user);
  EXPECT_THAT(busy.Run("COMMIT"), Succeeds());
  EXPECT_TRUE(busy.Finish().failure.reopen_session());
  EXPECT_EQ(SessionCall(As("a")).Text("SELECT session_user::text"), RoleOf("a"));
}

}  // namespace
}  // namespace pgkeel::test
