// What an admin sees of calls and statements, and how a call is stopped.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <future>
#include <map>
#include <string>

#include "absl/strings/str_cat.h"
#include "tests/support/admin_calls.h"
#include "tests/support/copy_calls.h"
#include "tests/support/keyed_calls.h"
#include "tests/support/multiplex_stream.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::HasSubstr;
using testing::Not;

constexpr auto kCancelledByAdmin = v1::FAILURE_CODE_CANCELLED;
constexpr const char* kTraceId = "0af7651916cd43dd8448eb211c80319c";

class MonitorTest : public ServerTest {
 protected:
  void StartAsOps(Variables more = {}) {
    sql().Exec("CREATE TABLE t (n int, s text); CREATE SEQUENCE runs");
    more.insert({"PGKEEL_TOKENS_FILE", folder_.Write("tokens", "ops:r00t:admin\nshop:s3cret\n")});
    Start(more, {.token = "r00t"});
  }

  Answer AsShop(const v1::QueryRequest& request) {
    grpc::ClientContext context;
    SetDeadline(context, kPatience);
    context.AddMetadata("authorization", "Bearer s3cret");
    context.AddMetadata("x-request-id", "order-7");
    context.AddMetadata("traceparent", std::string("00-") + kTraceId + "-b7ad6b7169203331-01");
    return Query(server(), request, context);
  }

  // "count failures rows" by shape.
  std::map<std::string, std::string> Totals() {
    std::map<std::string, std::string> totals;
    const auto listed = ListStatements(server());
    for (const v1::StatementReport& one : listed.response.statements())
      totals[one.sql()] = absl::StrCat(one.count(), " ", one.failures(), " ", one.rows());
    return totals;
  }

  TempDir folder_;
};

TEST_F(MonitorTest, ARunningAndAWaitingCallAreShownWithoutTheirValues) {
  StartAsOps({{"POOL_MIN_SIZE", "1"},
              {"POOL_MAX_SIZE", "1"},
              {"PGKEEL_SLOW_CALL_TIME", "1ms"},
              {"PGKEEL_LOG_LEVEL", "debug"}});
  sql().Exec("SELECT pg_advisory_lock(7)");
  auto held = std::async(std::launch::async, [&] {
    return AsShop(Request("SELECT 'hush-1', $1::text /* hush-2 */, pg_advisory_xact_lock(7)",
                          {Text("hush-3")}));
  });
  ASSERT_TRUE(Eventually(
      [&] { return sql().Number("SELECT count(*) FROM pg_locks WHERE NOT granted") == 1; }));
  const BackgroundQuery queued(server(), "SELECT $$hush-4$$ FROM t");
  EXPECT_EQ(AwaitCall(server(), "FROM t", v1::CALL_STATE_WAITING).backend_pid(), 0U);

  const v1::ListCallsResponse listed = ListCalls(server()).response;

  ASSERT_EQ(listed.calls_size(), 2);
  const v1::CallReport& call = listed.calls(0);
  EXPECT_EQ(call.sql(), "SELECT ?, $1::text , pg_advisory_xact_lock(?)");
  EXPECT_EQ(
      absl::StrCat(call.caller(), " ", call.rpc(), " ", call.request_id(), " ", call.trace_id()),
      std::string("shop Query order-7 ") + kTraceId);
  EXPECT_EQ(call.state(), v1::CALL_STATE_RUNNING);
  EXPECT_THAT(call.peer(), HasSubstr("127.0.0.1"));
  EXPECT_NEAR(static_cast<double>(call.age().seconds() + call.time_left().seconds()), 19, 3);
  EXPECT_EQ(sql().Scalar("SELECT application_name FROM pg_stat_activity WHERE pid = $1",
                         {std::to_string(call.backend_pid())}),
            "pgkeel/shop");

  sql().Exec("SELECT pg_advisory_unlock(7)");
  EXPECT_THAT(held.get(), Succeeds());
  EXPECT_THAT(queued.Await(), Succeeds());
  EXPECT_EQ(ListCalls(server()).response.calls_size(), 0);
  ASSERT_TRUE(server().WaitForLog("slow_call"));
  std::map<std::string, std::string> slow = server().Events("slow_call")[0].fields;
  EXPECT_EQ(slow["sql"], call.sql());
  EXPECT_EQ(slow["caller"] + " " + slow["trace"] + " " + slow["call"],
            absl::StrCat("shop ", kTraceId, " ", call.id()));
  EXPECT_EQ(server().Metric(R"(pgkeel_caller_calls_total{caller="shop",result="ok"})"), 1);
  EXPECT_THAT(server().Log() + server().Metrics() + listed.DebugString() +
                  ListStatements(server()).response.DebugString(),
              Not(HasSubstr("hush")));
}

TEST_F(MonitorTest, ASlowCallShowsTheCallersTimeApartFromTheDatabases) {
  StartAsOps({{"PGKEEL_SLOW_CALL_TIME", "1s"}});
  const std::string rows = "SELECT repeat('x', 100000) FROM generate_series(1, 300)";
  const StreamOptions narrow{.token = "r00t", .channel = NarrowChannel(server())};
  CopyOutCall unread(server(), "COPY (" + rows + ") TO STDOUT", narrow);
  SessionCall session(server(), narrow);
  ASSERT_TRUE(session.Send(StatementStep(rows)));
  Stream stream(server(), rows);
  CopyInCall unfed(server(), "COPY t FROM STDIN");
  ASSERT_TRUE(Eventually([&] {
    return std::ranges::count(ListCalls(server()).response.calls(),
                              v1::CALL_STATE_WAITING_FOR_CALLER, &v1::CallReport::state) == 4;
  }));

  ASSERT_THAT(Query(server(), "SELECT pg_sleep(3)"), Succeeds());
  ASSERT_THAT(unread.Finish(), Succeeds());
  ASSERT_THAT(session.Await(), Succeeds());
  ASSERT_THAT(stream.Finish(), Succeeds());
  ASSERT_THAT(unfed.Commit("1\ta\n"), Succeeds());

  ASSERT_TRUE(server().WaitForLog("slow_call", 5));
  for (const LogEvent& slow : server().Events("slow_call")) {
    SCOPED_TRACE(slow.message);
    const auto seconds = [&](const char* field) { return std::stod(slow.fields.at(field)); };
    const bool slept = slow.fields.at("rpc") == "Query";
    // The bounds are lower ones, or relative, so that a slow machine cannot break them.
    EXPECT_LE(seconds(slept ? "caller_seconds" : "database_seconds"), seconds("seconds") - 2);
    EXPECT_GE(seconds(slept ? "database_seconds" : "caller_seconds"), 2);
  }
}

TEST_F(MonitorTest, ACallWithoutSqlIsShownUnderItsOwnName) {
  Start({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});
  sql().Exec("SELECT pg_advisory_lock(7)");
  const BackgroundQuery held(server(), "SELECT pg_advisory_xact_lock(7)");
  AwaitCall(server(), "xact_lock", v1::CALL_STATE_RUNNING);
  auto asking = std::async(std::launch::async, [&] { return GetWrite(server(), "k"); });

  EXPECT_TRUE(Eventually([&] {
    const v1::ListCallsResponse listed = ListCalls(server()).response;
    return listed.calls_size() == 2 && listed.calls(1).rpc() == "GetWrite";
  }));
  sql().Exec("SELECT pg_advisory_unlock(7)");
  EXPECT_EQ(asking.get().state(), v1::WRITE_STATE_NOT_FOUND);
}

TEST_F(MonitorTest, EveryKindOfCallWorksUnderItsCallersNameUnlessItChoosesOne) {
  StartAsOps();
  const std::string ask = "SELECT current_setting('application_name')";
  EXPECT_EQ(Batch(server(), BatchOfSql({"LOCK t", ask})).Text(1), "pgkeel/ops");
  EXPECT_EQ(Txn(server()).Text(ask), "pgkeel/ops");
  EXPECT_EQ(CopyOutCall(server(), "COPY (" + ask + ") TO STDOUT").Finish().data, "pgkeel/ops\n");
  v1::QueryRequest named = Request(ask);
  (*named.mutable_options()->mutable_settings())["application_name"] = "mine";
  EXPECT_EQ(Query(server(), named).Text(), "mine");
  EXPECT_EQ(SessionCall(server(), SettingsOption({{"application_name", "mine"}})).Text(ask),
            "mine");

  SessionCall session(server());
  EXPECT_EQ(session.Text(ask), "pgkeel/ops");
  EXPECT_EQ(session.Script("BEGIN ISOLATION LEVEL SERIALIZABLE; " + ask).Text(), "pgkeel/ops");
  EXPECT_EQ(session.Script("SET application_name = 'own'; COMMIT; " + ask).Text(), "own");
  EXPECT_EQ(session.Text(ask), "own");
  EXPECT_EQ(AsShop(Request(ask)).Text(), "pgkeel/shop");
}

TEST_F(MonitorTest, StatementsAreAddedUpByShapeInEveryKindOfCall) {
  StartAsOps();
  Query(server(), "INSERT INTO t VALUES (1, 'a'), (2, 'b')");
  MultiplexStream(server()).Run(Request("insert into t  values (3, 'c')"));
  const v1::QueryRequest keyed = Keyed("k", "UPDATE t SET n = n");
  Query(server(), keyed);
  Query(server(), keyed);
  Batch(server(), BatchOfSql({"SELECT n FROM t", "SELECT 1 / 0", "SELECT 'never' AS unreached"}));
  Batch(server(), BatchOfSql({"SELECT 1 / 0", "SELECT 4 / 2"}, Mode::kIndependent));
  Stream(server(), "SELECT n FROM t").Finish();
  Txn txn(server());
  txn.Run("SELECT n FROM t");
  txn.Run("SELECT 6 / 3");
  txn.Commit();
  SessionCall(server()).Script("SELECT n FROM t; SELECT 1 / 0");
  CopyInCall(server(), "COPY t (n) FROM STDIN").Commit("8\n9\n");
  Query(server(), "SELECT pg_sleep(0.5)");

  const std::map<std::string, std::string> expected = {
      {"INSERT INTO t VALUES (?, ?), ...", "2 0 3"},
      {"UPDATE t SET n = n", "2 0 3"},
      {"SELECT n FROM t", "4 0 12"},
      {"SELECT ? / ?", "5 3 2"},
      {"COMMIT", "1 0 0"},
      {"COPY t (n) FROM STDIN", "1 0 2"},
      {"SELECT pg_sleep(?)", "1 0 1"}};
  EXPECT_EQ(Totals(), expected);
  const v1::ListStatementsResponse top = ListStatements(server(), 1).response;
  ASSERT_EQ(top.statements_size(), 1);
  EXPECT_EQ(top.omitted(), 6U);
  EXPECT_GE(ToChrono(top.statements(0).total_time()), 500ms);
}

TEST_F(MonitorTest, ACancelledKeyedWriteIsNeitherRunAgainNorBuffered) {
  StartAsOps({{"PGKEEL_SPOOL_DIR", folder_.Path("spool")}, {"PGKEEL_WAIT_FOR_DATABASE", "true"}});
  ASSERT_THAT(Query(server(), Keyed("makes the ledger", "SELECT 1")), Succeeds());
  int runs = 0;
  for (const bool from_outside : {false, true}) {
    const BackgroundQuery write(
        server(), Bufferable("k", "INSERT INTO t SELECT nextval('runs'), pg_sleep(15)::text"));
    ++runs;
    ASSERT_TRUE(Eventually(
        [&] { return sql().Number("SELECT last_value * is_called::int FROM runs") == runs; }));
    const v1::CallReport call = AwaitCall(server(), "INSERT", v1::CALL_STATE_RUNNING);

    if (from_outside) {
      sql().Exec("SELECT pg_cancel_backend($1)", {std::to_string(call.backend_pid())});
    } else {
      EXPECT_TRUE(CancelCall(server(), call.id()).response.found());
    }

    EXPECT_THAT(write.Await(),
                FailsWith(from_outside ? kQueryError : kCancelledByAdmin, kRolledBack));
    EXPECT_FALSE(write.Await().failure.retryable());
    EXPECT_FALSE(CancelCall(server(), call.id()).response.found());
    EXPECT_EQ(GetWrite(server(), "k").state(), v1::WRITE_STATE_NOT_FOUND);
    EXPECT_EQ(sql().Number("SELECT last_value FROM runs"), runs);
  }
}

TEST_F(MonitorTest, CancelCallEndsEachKindOfHolderAndNothingElse) {
  StartAsOps({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "6"}});
  SessionCall pinned(server());
  ASSERT_THAT(pinned.Run("SELECT pg_advisory_lock(1)"), Succeeds());
  Txn txn(server());
  ASSERT_TRUE(txn.Run("INSERT INTO t VALUES (1)").has_result());
  CopyInCall load(server(), "COPY t (n) FROM STDIN");
  load.Send("2\n");
  Stream unread(server(), "SELECT repeat('x', 1000), generate_series(1, 100000000)");
  MultiplexStream shared(server());
  const std::uint64_t doomed = shared.Start(Request("SELECT pg_sleep(28)"));

  for (const auto& [text, state] : {std::pair("pg_advisory_lock", v1::CALL_STATE_PINNED),
                                    std::pair("INSERT", v1::CALL_STATE_IDLE_IN_TRANSACTION),
                                    std::pair("COPY", v1::CALL_STATE_WAITING_FOR_CALLER),
                                    std::pair("repeat", v1::CALL_STATE_WAITING_FOR_CALLER),
                                    std::pair("pg_sleep", v1::CALL_STATE_RUNNING)}) {
    EXPECT_THAT(CancelCall(server(), AwaitCall(server(), text, state).id()).response.call().sql(),
                HasSubstr(text));
  }

  EXPECT_EQ(ListCalls(server()).response.calls_size(), 0);
  EXPECT_THAT(pinned.Finish().failure.message(),
              AllOf(HasSubstr("An admin cancelled"), HasSubstr("locks")));
  EXPECT_THAT(txn.Finish(), FailsWith(kCancelledByAdmin, kRolledBack));
  EXPECT_THAT(load.Finish(), FailsWith(kCancelledByAdmin, kRolledBack));
  EXPECT_EQ(unread.Finish().failure.code(), kCancelledByAdmin);
  EXPECT_EQ(shared.Await(doomed).failure.code(), kCancelledByAdmin);
  EXPECT_EQ(shared.Run(Request("SELECT count(*) FROM t")).Text(), "0");
  EXPECT_TRUE(Eventually([&] { return sql().Scalar("SELECT pg_try_advisory_lock(1)") == "t"; }));
}

TEST_F(MonitorTest, OnlyAnAdminMayAskAboutAnotherCallersKey) {
  StartAsOps();
  ASSERT_THAT(AsShop(Keyed("k", "INSERT INTO t VALUES (1)")), Succeeds());
  const auto ask = [&](const std::string& token, const std::string& caller) {
    grpc::ClientContext context;
    SetDeadline(context, kPatience);
    context.AddMetadata("authorization", "Bearer " + token);
    v1::GetWriteRequest request;
    request.set_idempotency_key("k");
    request.set_caller(caller);
    v1::GetWriteResponse response;
    const Ending ending(server().database().GetWrite(&context, request, &response));
    return ending.ok() ? v1::WriteState_Name(response.state())
                       : v1::FailureCode_Name(ending.failure.code());
  };

  EXPECT_EQ(ask("r00t", ""), "WRITE_STATE_NOT_FOUND");
  EXPECT_EQ(ask("r00t", "shop"), "WRITE_STATE_COMMITTED");
  EXPECT_EQ(ask("s3cret", "shop"), "WRITE_STATE_COMMITTED");
  EXPECT_EQ(ask("s3cret", "ops"), "FAILURE_CODE_PERMISSION_DENIED");
}

TEST_F(MonitorTest, TheCallerLabelIsBounded) {
  std::string tokens;
  for (int i = 0; i < 105; ++i) tokens += absl::StrCat("caller \"", i, "\\:token", i, "\n");
  Start({{"PGKEEL_TOKENS_FILE", folder_.Write("tokens", tokens)}});

  for (int i = 0; i < 105; ++i)
    ASSERT_THAT(SessionCall(server(), {.token = absl::StrCat("token", i)}).Run("SELECT 1"),
                Succeeds());

  EXPECT_EQ(server().Metric(R"m(pgkeel_caller_calls_total{caller="(other)",result="ok"})m"), 5);
  EXPECT_THAT(server().Metrics(), HasSubstr(R"(caller="caller \"7\\")"));
}

}  // namespace
}  // namespace pgkeel::test
