// SQL that is long, or that there is much of, means the same and holds nobody up.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "tests/support/copy_calls.h"
#include "tests/support/multiplex_stream.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"
#include "tests/support/temp_dir.h"

namespace pgkeel::test {
namespace {

class LongSqlTest : public ServerTest {
 protected:
  // A condition of about that many bytes, nearly each of which is a token.
  static std::string DenseCondition(std::size_t bytes) {
    std::string text = "0 IN (0";
    while (text.size() < bytes) text += ",1";
    return text + ")";
  }

  // Each differs from the others in more than a number, so that each has to be scanned.
  static std::vector<std::string> DenseStatements(int count, std::size_t bytes) {
    const std::string condition = DenseCondition(bytes);
    std::vector<std::string> statements;
    statements.reserve(count);
    for (int i = 0; i < count; ++i)
      statements.push_back(absl::StrCat("SELECT 0 AS n", i, " WHERE ", condition));
    return statements;
  }

  // Processor time is measured, since the time on the clock depends on the machine's load.
  std::chrono::nanoseconds Cpu() { return server().process().CpuTime(); }
};

TEST_F(LongSqlTest, ACopyMayNameAnyNumberOfColumns) {
  std::vector<std::string> columns;
  for (int i = 0; i < 1200; ++i) columns.push_back(absl::StrCat(std::string(50, 'c'), i));
  sql().Exec("CREATE TABLE t (" + absl::StrJoin(columns, " int2, ") + " int2)");
  const std::string copy = "COPY t (" + absl::StrJoin(columns, ", ") + ") ";
  const std::string row = absl::StrJoin(std::vector<int>(1200, 7), "\t") + "\n";
  SessionCall session(Start());

  EXPECT_THAT(CopyInCall(server(), copy + "FROM stdin").Commit(row), Succeeds());
  EXPECT_THAT(session.Run(StatementStep(copy + "FROM stdin"), row), Succeeds());
  EXPECT_THAT(session.Run(ScriptStep("SELECT 1;" + copy + "FROM stdin;"), row), Succeeds());

  EXPECT_TRUE(CopyOutCall(server(), copy + "TO stdout").Finish().data == row + row + row);
  EXPECT_THAT(Query(server(), copy + "FROM stdin"), FailsWith(kInvalidRequest, kNotExecuted));
}

TEST_F(LongSqlTest, StateAtTheEndOfALongTextPinsItsSession) {
  const std::string condition = DenseCondition(70'000);
  SessionCall session(Start());
  for (const std::string& text :
       {"SELECT " + condition + ", pg_advisory_lock_shared(1)",
        "SELECT " + condition + " AS a INTO TEMP scratch",
        "DO $$BEGIN PERFORM " + condition + "; SET search_path = shop; END$$"}) {
    const StepAnswer answer = session.Run(text);
    EXPECT_TRUE(answer.ok() && answer.pinned) << text.substr(text.size() - 40);
    ASSERT_FALSE(session.Run("DISCARD ALL").pinned);
  }
  EXPECT_FALSE(session.Run("SELECT " + condition + ", 'set_config('").pinned);
}

TEST_F(LongSqlTest, ALongCommentHidesNoWord) {
  sql().Exec("CREATE TABLE t (n int)");
  const std::string gap = " /*" + std::string(40'000, 'x') + "*/ ";

  EXPECT_THAT(Batch(Start(), BatchOfSql({"INSERT INTO t VALUES (1)", "SAVEPOINT s", "DELETE FROM t",
                                         "ROLLBACK" + gap + "TO s"})),
              Succeeds());

  EXPECT_EQ(sql().Scalar("SELECT count(*) FROM t"), "1");
}

TEST_F(LongSqlTest, ASyntaxErrorInALongStatementKeepsItsWholeScriptFromRunning) {
  sql().Exec("CREATE TABLE t (n int)");
  const std::string script = "INSERT INTO t VALUES (1); COMMIT; SELECT " + DenseCondition(40'000);
  SessionCall session(Start());

  EXPECT_EQ(session.Script(script + " FROM FROM").failure.postgres().sqlstate(), "42601");
  EXPECT_EQ(sql().Scalar("SELECT count(*) FROM t"), "0");
  EXPECT_EQ(session.Script(script).Text(), "true");
}

TEST_F(LongSqlTest, PlanningStopsAtTheTimeLimit) {
  const std::vector<std::string> statements = DenseStatements(6000, 1300);
  v1::BatchRequest batch = BatchOfSql(statements);
  Set(batch.mutable_options()->mutable_timeout(), 100ms);
  v1::BatchRequest keyed = batch;
  keyed.mutable_write()->set_idempotency_key("k");
  v1::QueryRequest query = Request("SELECT " + DenseCondition(8'000'000) + ", now()");
  *query.mutable_options() = batch.options();
  SessionCall session(Start());
  const auto before = Cpu();

  const auto in_time = IsFailure(kTimeout, kNotExecuted);
  EXPECT_THAT(Batch(server(), batch).failure, in_time);
  EXPECT_THAT(Batch(server(), keyed).failure, in_time);
  EXPECT_THAT(MultiplexStream(server()).Run(batch).failure, in_time);
  EXPECT_THAT(session.Run(Within(100ms, StatementsStep(statements))).failure, in_time);
  EXPECT_THAT(session.Run(Within(100ms, ScriptStep(absl::StrJoin(statements, ";")))).failure,
              in_time);
  EXPECT_THAT(Query(server(), query).failure, in_time);

  EXPECT_LT(Cpu() - before, 4s);
}

TEST_F(LongSqlTest, ManyRowsOfValuesCostNoMoreThanTheirLength) {
  sql().Exec("CREATE TABLE pairs (a text, b int)");
  Start();
  const auto cost = [&](int rows) {
    const auto before = server().process().CpuTime();
    for (int text = 0; text < 2000 / rows; ++text) {
      std::string insert = "INSERT INTO pairs VALUES ('', " + std::to_string(text) + ")";
      for (int i = 1; i < rows; ++i) insert += ", ('on', 1)";
      EXPECT_THAT(Query(server(), insert), Succeeds());
    }
    return server().process().CpuTime() - before;
  };

  EXPECT_LT(cost(2000), 5 * cost(50) + 100ms);
}

TEST_F(LongSqlTest, PlanningStopsOnACancel) {
  MultiplexStream stream(Start());
  const auto before = Cpu();

  const std::uint64_t id = stream.Start(BatchOfSql(DenseStatements(6000, 1300)));
  stream.SendCancel(id);

  EXPECT_THAT(stream.Await(id), FailsWith(v1::FAILURE_CODE_CANCELLED, kNotExecuted));
  EXPECT_LT(Cpu() - before, 1500ms);
}

TEST_F(LongSqlTest, ManyCallsThatAreSlowToPlanLeaveRoomForAShortOne) {
  MultiplexStream stream(Start());
  v1::MultiplexRequest message;
  std::uint64_t id = 0;
  for (const std::string& statement : DenseStatements(800, 10'000))
    AddCall(message, ++id, Request(statement));
  const auto before = Cpu();
  ASSERT_TRUE(stream.Send(message));
  ASSERT_TRUE(Eventually([&] { return Cpu() - before > 200ms; }));

  // It is refused once it is planned, and so does not queue for a connection.
  EXPECT_THAT(Query(server(), "SET a = '" + std::string(500, 'x') + "'"),
              FailsWith(kInvalidRequest, kNotExecuted));

  // A slow build may take longer, if most of the planning was still to do.
  const auto spent = Cpu() - before;
  EXPECT_TRUE(spent < 1500ms || Eventually([&] { return Cpu() - before > 2 * spent; }, 2min));
}

TEST_F(LongSqlTest, AHugeArrayIsDecodedHashedAndEncodedOffTheLoop) {
  v1::QueryRequest request = Request("SELECT cardinality($1::float8[])", {Array({})});
  auto& elements = *request.mutable_statement()->mutable_params(0)->mutable_array_value();
  for (int i = 0; i < 400'000; ++i) elements.add_elements()->set_double_value(i / 7.0);
  v1::SessionRequest step;
  *step.mutable_statement() = request.statement();
  request.mutable_write()->set_idempotency_key("k");
  SessionCall session(Start());
  // The loop has the process's first thread.
  const std::string pid = std::to_string(server().process().pid());
  const auto on_loop = [&] {
    return std::chrono::nanoseconds(
        std::stoll(ReadFile("/proc/" + pid + "/task/" + pid + "/schedstat")));
  };
  const auto before = Cpu();
  const auto loop_before = on_loop();

  EXPECT_EQ(Query(server(), request, 30s).Text(), "400000");
  EXPECT_EQ(session.Run(step).Text(), "400000");

  EXPECT_LT((on_loop() - loop_before) / 1ms, (Cpu() - before) / 1ms * 2 / 3);
}

}  // namespace
}  // namespace pgkeel::test
