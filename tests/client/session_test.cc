// The library's Session against the real server and PostgreSQL.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <future>
#include <stdexcept>
#include <stop_token>
#include <string>
#include <utility>

#include "tests/client/client_fixture.h"

namespace pgkeel::test {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

class SessionTest : public RestartTest {
 protected:
  Session Open(const CallOptions& options = {}) { return *ConnectAtAddress().OpenSession(options); }

  static std::string Run(Session& session, const std::string& sql, const StepOptions& step = {}) {
    return Fate(session.Execute(pgkeel::Sql(sql), step));
  }
  static std::string Show(Session& session, const std::string& expression) {
    const auto result = session.Execute(pgkeel::Sql("SELECT (" + expression + ")::text"));
    return result.ok() ? result->rows(0).values(0).text_value() : Describe(result.failure());
  }
  // Runs `sql`, which sleeps, and calls `meanwhile` once it does.
  std::string Interrupted(Session& session, const std::string& sql,
                          const std::function<void()>& meanwhile, const StepOptions& step = {}) {
    auto ending = std::async(std::launch::async, [&] { return Run(session, sql, step); });
    EXPECT_TRUE(Eventually([&] { return Sleeping() == 1; }));
    meanwhile();
    return ending.get();
  }
  std::int64_t Sleeping() {
    return sql().Number(
        "SELECT count(*) FROM pg_stat_activity"
        " WHERE datname = current_database() AND wait_event = 'PgSleep'");
  }
  std::int64_t AdvisoryLocks() {
    return sql().Number(
        "SELECT count(*) FROM pg_locks l JOIN pg_database d ON d.oid = l.database"
        " WHERE locktype = 'advisory' AND datname = current_database()");
  }
};

TEST_F(SessionTest, ItFollowsTheTransactionAndThePin) {
  Session session = Open({.settings = {{"app.tenant", "7"}}});
  EXPECT_EQ(Show(session, "current_setting('app.tenant')"), "7");
  EXPECT_FALSE(session.pinned());
  EXPECT_EQ(Run(session, "BEGIN"), "ok");
  EXPECT_EQ(session.transaction(), v1::TRANSACTION_STATE_OPEN);
  EXPECT_EQ(Run(session, "INSERT INTO t VALUES (1), (1)"), "query_error rolled_back");
  EXPECT_EQ(session.transaction(), v1::TRANSACTION_STATE_FAILED);
  EXPECT_THAT(Run(session, "COMMIT"), testing::EndsWith(" rolled_back"));
  EXPECT_EQ(session.transaction(), v1::TRANSACTION_STATE_NONE);

  ASSERT_TRUE(Succeeded(session.Pin()));
  EXPECT_TRUE(session.pinned());
  EXPECT_EQ(Run(session, "DISCARD ALL"), "ok");
  EXPECT_FALSE(session.pinned());
}

TEST_F(SessionTest, CarriedSettingsHoldNoConnectionAndAreNeverLostSilently) {
  Session session = Open({.pinning = v1::PINNING_WHEN_NEEDED});
  EXPECT_EQ(Run(session, "SET app.tenant = '7'"), "ok");
  EXPECT_TRUE(session.carried());
  EXPECT_FALSE(session.pinned());
  EXPECT_EQ(Show(session, "current_setting('app.tenant')"), "7");

  EndServer(SIGKILL);
  StartAtAddress();

  EXPECT_NE(Run(session, "SELECT 1"), "ok");
  EXPECT_FALSE(session.open());
}

TEST_F(SessionTest, ListsAndScriptsGiveAResultForEachStatement) {
  Session session = Open();
  const auto many = session.ExecuteMany({pgkeel::Sql("INSERT INTO t VALUES ($1)", 1),
                                         pgkeel::Sql("SELECT id FROM t WHERE id = $1", 1)});
  ASSERT_TRUE(Succeeded(many));
  ASSERT_EQ(many->size(), 2);
  EXPECT_EQ((*many)[0].command_tag(), "INSERT 0 1");
  EXPECT_THAT((*many)[1].rows(0).values(), ElementsAre(Int(1)));

  const auto script = session.ExecuteScript(
      "DO $$ BEGIN RAISE NOTICE 'hello'; END $$; SELECT generate_series(1, 100000) n; TABLE t");
  ASSERT_TRUE(Succeeded(script));
  ASSERT_EQ(script->size(), 3);
  EXPECT_EQ((*script)[0].notices(0).message(), "hello");
  EXPECT_EQ((*script)[1].rows_size(), 100000);
  EXPECT_EQ((*script)[1].columns_size(), 1);
  EXPECT_EQ((*script)[2].rows_affected(), 1);

  const auto failed = session.ExecuteScript("INSERT INTO t VALUES (2); SELECT 1 / 0");
  EXPECT_EQ(Fate(failed), "query_error rolled_back");
  EXPECT_EQ(failed.failure().statement_index(), 1);
  EXPECT_EQ(Fate(session.ExecuteScript("SELECT '\xff'")), "invalid_request not_executed");
  EXPECT_EQ(Rows(), 1);
}

TEST_F(SessionTest, RowsComeInPartsAndTheReaderMayStop) {
  Session session = Open();
  int parts = 0;
  std::int64_t sum = 0;
  const auto add = [&](const v1::Result& part) {
    ++parts;
    EXPECT_EQ(part.columns_size(), 1);
    for (const v1::Row& row : part.rows()) sum += row.values(0).int_value();
    return true;
  };
  const auto result =
      session.Execute(pgkeel::Sql("SELECT generate_series(1, 200000)"), {.on_rows = add});
  ASSERT_TRUE(Succeeded(result));
  EXPECT_GT(parts, 1);
  EXPECT_EQ(sum, 20'000'100'000);
  EXPECT_EQ(result->rows_size(), 0);
  EXPECT_EQ(result->columns_size(), 1);

  EXPECT_EQ(Run(session, "SELECT generate_series(1, 10000000000)",
                {.on_rows = [](const v1::Result&) { return false; }}),
            "cancelled rolled_back");
  EXPECT_EQ(Show(session, "1"), "1");
}

TEST_F(SessionTest, ATimeoutOrACancelEndsTheStepAndKeepsTheState) {
  Session session = Open();
  ASSERT_EQ(Run(session, "SET app.x = 'kept'"), "ok");
  // The outcome depends on whether PostgreSQL answers before the service's own timer.
  EXPECT_THAT(Run(session, "SELECT pg_sleep(600)", {.timeout = 300ms}), HasSubstr("timeout"));
  std::stop_source stop;
  const StepOptions step{.stop = stop.get_token()};
  EXPECT_EQ(Interrupted(
                session, "SELECT pg_sleep(600)", [&] { stop.request_stop(); }, step),
            "cancelled rolled_back");
  EXPECT_EQ(Run(session, "INSERT INTO t VALUES (1)", step), "cancelled not_executed");
  EXPECT_EQ(Show(session, "current_setting('app.x')"), "kept");
}

TEST_F(SessionTest, TheTimeoutOfItsOptionsLimitsEachStepAndNotTheSession) {
  Session session = Open({.timeout = 2s});
  EXPECT_THAT(Run(session, "SELECT pg_sleep(600)"), HasSubstr("timeout"));
  EXPECT_EQ(Run(session, "SELECT pg_sleep(2.1)", {.timeout = 30s}), "ok");
}

TEST_F(SessionTest, CopyRunsInBothDirectionsInsideATransaction) {
  Session session = Open();
  std::string data;
  for (int i = 0; i < 50000; ++i) data += std::to_string(i) + "\t0\n";
  std::string unsent = data;
  std::string received;
  const StepOptions step{.copy_from = [&] { return std::exchange(unsent, {}); },
                         .copy_to =
                             [&](std::string_view bytes) {
                               received += bytes;
                               return true;
                             }};
  const auto results =
      session.ExecuteScript("BEGIN; COPY t FROM STDIN; COPY (TABLE t ORDER BY 1) TO STDOUT", step);
  ASSERT_TRUE(Succeeded(results));
  EXPECT_EQ(results->at(1).rows_affected(), 50000);
  EXPECT_TRUE(received == data);
  EXPECT_EQ(Rows(), 0);
  EXPECT_EQ(Run(session, "COMMIT"), "ok");
  EXPECT_EQ(Rows(), 50000);
}

TEST_F(SessionTest, ACopyThatCannotGoOnLoadsNothingAndLeavesTheSessionUsable) {
  Session session = Open();
  // Only the failure can end this data.
  const auto endless = session.Execute(pgkeel::Sql("COPY t FROM STDIN"),
                                       {.copy_from = [] { return std::string("x\t0\n"); }});
  ASSERT_EQ(Fate(endless), "query_error rolled_back");
  EXPECT_THAT(endless.failure().postgres().context(), HasSubstr("line 1"));

  bool first = true;
  const auto unreadable = [&]() -> Expected<std::string> {
    if (std::exchange(first, false)) return std::string("1\t0\n");
    v1::Failure failure;
    failure.set_code(v1::FAILURE_CODE_INTERNAL);
    return failure;
  };
  EXPECT_EQ(Run(session, "COPY t FROM STDIN", {.copy_from = unreadable}), "internal rolled_back");
  EXPECT_EQ(Run(session, "COPY t FROM STDIN"), "invalid_request rolled_back");
  EXPECT_THAT(Run(session, "COPY (SELECT 1) TO STDOUT"), testing::StartsWith("invalid_request"));
  EXPECT_EQ(Show(session, "SELECT count(*) FROM t"), "0");
}

TEST_F(SessionTest, ClosingOrAnExceptionRollsBackAndReleasesItsLocks) {
  const Client client = Connect();
  const std::string hold = "SELECT pg_advisory_lock(1); BEGIN; INSERT INTO t VALUES (1)";
  Session closed = *client.OpenSession();
  ASSERT_TRUE(Succeeded(closed.ExecuteScript(hold)));
  EXPECT_EQ(AdvisoryLocks(), 1);
  closed.Close();
  EXPECT_EQ(Run(closed, "SELECT 1"), "invalid_request not_executed");

  Session thrown = *client.OpenSession();
  ASSERT_TRUE(Succeeded(thrown.ExecuteScript(hold)));
  const auto fail = [](const v1::Result&) -> bool { throw std::runtime_error("no"); };
  EXPECT_THROW(Run(thrown, "SELECT 1", {.on_rows = fail}), std::runtime_error);
  EXPECT_FALSE(thrown.open());
  EXPECT_TRUE(Eventually([&] { return AdvisoryLocks() == 0; }));
  EXPECT_EQ(Rows(), 0);
}

TEST_F(SessionTest, OneThatHoldsNothingOutlivesItsServerWithItsOptions) {
  Session session =
      Open({.settings = {{"app.tenant", "7"}}, .retry = RetryPolicy{.enabled = false}});
  for (const int signal : {SIGTERM, SIGKILL}) {
    EndServer(signal);
    StartAtAddress();
    EXPECT_EQ(Show(session, "current_setting('app.tenant')"), "7");
  }
}

TEST_F(SessionTest, StepsRunExactlyOnceWhileItsConnectionKeepsAging) {
  Session session = *ConnectAtAddress({{"PGKEEL_MAX_CONNECTION_AGE", "100ms"}}).OpenSession();
  sql().Exec("INSERT INTO t VALUES (1)");
  int steps = 0;
  for (const auto end = std::chrono::steady_clock::now() + 1500ms;
       std::chrono::steady_clock::now() < end; ++steps) {
    ASSERT_TRUE(Succeeded(session.Execute(pgkeel::Sql("UPDATE t SET n = n + 1"))));
  }
  EXPECT_EQ(sql().Number("SELECT n FROM t"), steps);
}

TEST_F(SessionTest, OneThatLostItsLockNeverCarriesOn) {
  const Client client = ConnectAtAddress();
  const std::vector<std::function<void(Session&)>> losses = {
      [&](Session&) { TerminateBackends(); },
      [&](Session& session) { Run(session, "SELECT pg_terminate_backend(pg_backend_pid())"); },
      [&](Session&) {
        EndServer(SIGKILL);
        StartAtAddress();
      }};
  for (const auto& lose : losses) {
    Session session = *client.OpenSession();
    ASSERT_EQ(Run(session, "SELECT pg_advisory_lock(1)"), "ok");
    lose(session);
    for (int i = 0; i < 3; ++i) {
      EXPECT_THAT(Run(session, "INSERT INTO t VALUES (1)"),
                  testing::StartsWith("connection_failed"));
    }
    EXPECT_FALSE(session.open());
    EXPECT_EQ(Rows(), 0);
  }
}

TEST_F(SessionTest, AStepWhoseServiceDiesSaysWhatIsKnown) {
  const auto kill = [&] {
    EndServer(SIGKILL);
    TerminateBackends();
    StartAtAddress();
  };
  const std::string insert = "INSERT INTO t SELECT 1 FROM pg_sleep(600)";
  Session session = Open();
  EXPECT_EQ(Interrupted(session, insert, kill), "connection_failed unknown");
  ASSERT_EQ(Run(session, "BEGIN"), "ok");
  EXPECT_EQ(Interrupted(session, insert, kill), "connection_failed rolled_back");
  EXPECT_FALSE(session.open());

  sql().Exec(
      "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS"
      " $$ BEGIN PERFORM pg_sleep(600); RETURN NULL; END $$;"
      "CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON t INITIALLY DEFERRED"
      " FOR EACH ROW EXECUTE FUNCTION slow()");
  session = *Client({.address = Address()}).OpenSession();
  ASSERT_TRUE(Succeeded(session.ExecuteScript("BEGIN; INSERT INTO t VALUES (1)")));
  EXPECT_EQ(Interrupted(session, " commit", kill), "connection_failed unknown");
}

TEST_F(SessionTest, AStepEndsEvenIfTheServiceIsFrozen) {
  StartAtAddress();
  const Client client({.address = Address(), .liveness_interval = 1h, .retry = {.enabled = false}});
  Session timed = *client.OpenSession();
  Session stopped = *client.OpenSession();
  server().Signal(SIGSTOP);
  std::stop_source stop;
  auto ending = std::async(std::launch::async,
                           [&] { return Run(stopped, "SELECT 1", {.stop = stop.get_token()}); });
  EXPECT_EQ(ending.wait_for(200ms), std::future_status::timeout);
  stop.request_stop();
  EXPECT_EQ(Run(timed, "SELECT 1", {.timeout = 100ms}), "timeout unknown");
  EXPECT_THAT(ending.get(), testing::StartsWith("cancelled"));
  server().Signal(SIGCONT);
}

}  // namespace
}  // namespace pgkeel::test
