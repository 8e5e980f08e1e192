// Session: steps, their answers and their outcomes.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <atomic>
#include <string>
#include <thread>
#include <vector>

#include "tests/support/pool_watch.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class SessionTest : public ServerTest {
 protected:
  void SetUp() override { sql().Exec("CREATE TABLE t (n int UNIQUE INITIALLY DEFERRED)"); }

  std::string Stored() { return sql().Scalar("SELECT ARRAY(TABLE t ORDER BY n)"); }
};

TEST_F(SessionTest, StepsThatAreSentAheadRunInOrderEvenPastAFailureAndAClose) {
  SessionCall session(Start());
  for (int i = 0; i < 50; ++i) {
    session.Send(StatementStep("INSERT INTO t SELECT count(*) / $1 FROM t RETURNING n",
                               {Int(i == 20 ? 0 : 1)}));
  }
  session.SendNoMore();

  for (int i = 0; i < 50; ++i) {
    const StepAnswer answer = session.Await();
    if (i == 20) {
      EXPECT_THAT(answer, FailsWith(kQueryError, kRolledBack));
    } else {
      EXPECT_EQ(answer.Text(), std::to_string(i < 20 ? i : i - 1));
    }
  }
  EXPECT_FALSE(session.Next());
  EXPECT_THAT(session.Finish(), Succeeds());
  EXPECT_THAT(SessionCall(server()).Close(), Succeeds());
}

TEST_F(SessionTest, AResultOfAnySizeComesInChunksWithColumnsFirstAndTheTagLast) {
  SessionCall session(Start());
  const std::string large = "SELECT g, repeat('x', 500) FROM generate_series(1, 10000) g";
  for (const v1::SessionRequest& step : {StatementStep(large), ScriptStep(large)}) {
    session.Send(step);
    std::int64_t next = 1;
    for (bool ready = false; !ready;) {
      const v1::SessionResponse message = session.Next().value_or(v1::SessionResponse());
      ready = message.has_ready();
      ASSERT_TRUE(ready || message.has_chunk());
      EXPECT_LT(message.ByteSizeLong(), 256U << 10);
      if (!message.has_chunk()) continue;
      EXPECT_EQ(message.chunk().columns_size(), next == 1 ? 2 : 0);
      for (const v1::Row& row : message.chunk().rows()) ASSERT_EQ(row.values(0), Int(next++));
      if (message.chunk().command_tag().empty()) continue;
      EXPECT_EQ(message.chunk().command_tag(), "SELECT 10000");
      EXPECT_EQ(next, 10001);
    }
    EXPECT_EQ(next, 10001);
  }

  v1::SessionRequest few = StatementStep("INSERT INTO t SELECT generate_series(1, 4) RETURNING n");
  few.mutable_statement()->set_max_rows(2);
  const v1::Result result = session.Run(few).results.at(0);
  EXPECT_EQ(result.rows_size(), 2);
  EXPECT_TRUE(result.truncated());
  EXPECT_EQ(Stored(), "{1,2,3,4}");
}

TEST_F(SessionTest, ARowTooLargeForAMessageFailsOnlyItsStep) {
  SessionCall session(Start());
  ASSERT_THAT(session.Run("SET app.mine = 'kept'"), Succeeds());

  EXPECT_EQ(session.Run("SELECT repeat('x', 5000000)").failure.code(), kResultTooLarge);

  EXPECT_EQ(session.Text("SHOW app.mine"), "kept");
}

TEST_F(SessionTest, ATypeThatOnlyTheSessionCanSeeHasItsNameAndValues) {
  SessionCall session(Start());
  const std::string select = "SELECT ARRAY['calm'::mood]";
  const std::string create = "CREATE TYPE mood AS ENUM ('calm')";
  for (const v1::SessionRequest& step :
       {ScriptStep("BEGIN;" + create + ";" + select), StatementsStep({"BEGIN", create, select})}) {
    for (const StepAnswer& answer : {session.Run(step), session.Run(select)}) {
      ASSERT_THAT(answer, Succeeds());
      EXPECT_EQ(answer.results.back().columns(0).type_name(), "_mood");
      EXPECT_EQ(answer.results.back().rows(0).values(0), Array({Text("calm")}));
    }
    session.Run("ROLLBACK");
  }
}

TEST_F(SessionTest, ACommitThatRolledBackIsAFailure) {
  SessionCall session(Start());
  for (const v1::SessionRequest& commit :
       {StatementStep("COMMIT"), ScriptStep("/* now */ end"), StatementsStep({"COMMIT WORK"})}) {
    EXPECT_EQ(session.Script("BEGIN; INSERT INTO t VALUES (1)").transaction, kOpenTransaction);
    EXPECT_EQ(session.Run("SELECT 1 / 0").transaction, kFailedTransaction);
    const StepAnswer of_failed = session.Run(commit);
    EXPECT_THAT(of_failed, FailsWith(kQueryError, kRolledBack));
    EXPECT_EQ(of_failed.transaction, kNoTransaction);

    ASSERT_THAT(session.Script("BEGIN; INSERT INTO t VALUES (1), (1)"), Succeeds());
    const StepAnswer deferred = session.Run(commit);
    EXPECT_THAT(deferred, FailsWith(kQueryError, kRolledBack));
    EXPECT_EQ(deferred.failure.postgres().sqlstate(), "23505");
    EXPECT_EQ(deferred.transaction, kNoTransaction);
  }
  EXPECT_THAT(session.Run("INSERT INTO t VALUES (1), (1)"), FailsWith(kQueryError, kRolledBack));
  EXPECT_EQ(Stored(), "{}");
}

TEST_F(SessionTest, AStepThatFailsAfterPartOfItCommittedSaysUnknown) {
  sql().Exec(
      "CREATE PROCEDURE half() LANGUAGE plpgsql AS"
      " $$BEGIN INSERT INTO t VALUES (4); COMMIT; PERFORM 1 / 0; END$$");
  SessionCall session(Start());

  const StepAnswer none = session.Script("INSERT INTO t VALUES (1); SELECT 1 / 0");
  const StepAnswer script = session.Script("BEGIN; INSERT INTO t VALUES (2); COMMIT; SELECT 1 / 0");
  const StepAnswer several =
      session.Run(StatementsStep({"INSERT INTO t VALUES (3)", "COMMIT", "SELECT 1 / 0"}));

  EXPECT_THAT(none, FailsWith(kQueryError, kRolledBack));
  EXPECT_THAT(script, FailsWith(kQueryError, kUnknown));
  EXPECT_EQ(script.failure.statement_index(), 3U);
  EXPECT_FALSE(script.failure.retryable());
  EXPECT_THAT(several, FailsWith(kQueryError, kUnknown));
  EXPECT_EQ(several.failure.statement_index(), 2U);
  EXPECT_THAT(session.Run("CALL half()"), FailsWith(kQueryError, kUnknown));
  EXPECT_EQ(Stored(), "{2,3,4}");
}

TEST_F(SessionTest, TenThousandStatementsAreOneTransaction) {
  SessionCall session(Start());
  v1::SessionRequest step;
  for (int i = 0; i < 10'000; ++i) {
    *step.mutable_statements()->add_statements() = Statement("INSERT INTO t VALUES ($1)", {Int(i)});
  }

  EXPECT_EQ(session.Run(step).results.size(), 10'000U);

  EXPECT_EQ(sql().Scalar("SELECT (count(*), count(DISTINCT xmin::text)) FROM t"), "(10000,1)");
}

TEST_F(SessionTest, ClosingOrLeavingRollsBackAndFreesTheConnection) {
  Start(FixedPool(1));
  SessionCall closes(server());
  ASSERT_THAT(closes.Script("BEGIN; INSERT INTO t VALUES (1)"), Succeeds());
  EXPECT_THAT(closes.Close(), Succeeds());

  SessionCall leaves(server());
  leaves.Send(ScriptStep("INSERT INTO t VALUES (2); SELECT pg_sleep(60)"));
  leaves.Send(StatementStep("INSERT INTO t VALUES (3)"));
  ASSERT_TRUE(ComeToWaitFor(sql(), "PgSleep"));
  leaves.Cancel();

  EXPECT_EQ(Query(server(), "SELECT count(*) FROM t").Text(), "0");
  ASSERT_TRUE(ComesToLend(server(), 0));
  EXPECT_EQ(Stored(), "{}");
}

TEST_F(SessionTest, OptionsAreTheDefaultsOfEveryStepAndHoldNothing) {
  const std::string role = cluster().CreateRole();
  StreamOptions how = SettingsOption({{"role", role}, {"app.tenant", "it's"}});
  how.options.value().set_isolation(v1::ISOLATION_SERIALIZABLE);
  how.options.value().set_read_only(true);
  SessionCall session(Start(FixedPool(1)), how);
  const std::string look =
      "SELECT concat_ws(' ', current_user, current_setting('app.tenant'),"
      " current_setting('transaction_isolation'), current_setting('transaction_read_only'))";
  const std::string seen = role + " it's serializable on";

  const StepAnswer alone = session.Run(v1::SessionRequest());
  EXPECT_THAT(alone, Succeeds());
  EXPECT_FALSE(alone.HoldsAConnection());
  for (const v1::SessionRequest& step :
       {StatementStep(look), ScriptStep(look), StatementsStep({"BEGIN", "COMMIT", look}),
        ScriptStep("BEGIN; ROLLBACK;" + look)}) {
    EXPECT_EQ(session.Run(step).Text(), seen) << step.ShortDebugString();
    EXPECT_EQ(Query(server(), "SELECT current_user").Text(), "postgres");
  }
  for (const char* reset : {"RESET ROLE", "RESET ALL", "SET ROLE TO DEFAULT", "DISCARD ALL"}) {
    ASSERT_THAT(session.Run(reset), Succeeds());
    EXPECT_EQ(session.Text(look), seen) << reset;
  }
}

TEST_F(SessionTest, TheSnapshotIsTakenByTheCallersFirstQuery) {
  Start();
  int rows = 0;
  for (const StreamOptions& how : {StreamOptions(), SettingsOption({{"app.tenant", "a"}})}) {
    SessionCall session(server(), how);
    for (const v1::SessionRequest& step :
         {StatementStep("BEGIN ISOLATION LEVEL SERIALIZABLE"),
          Within(15s, StatementStep("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")),
          Within(10s, ScriptStep("SET LOCAL app.more = 1; SHOW app.more")),
          StatementsStep({"SET statement_timeout = '9s'", "RESET ALL"}),
          StatementStep("LOCK t IN ACCESS SHARE MODE")}) {
      ASSERT_THAT(session.Run(step), Succeeds()) << step.ShortDebugString();
      sql().Exec("INSERT INTO t VALUES ($1)", {std::to_string(++rows)});
    }

    const std::string at_first = std::to_string(rows);
    EXPECT_EQ(session.Text("SELECT count(*) FROM t"), at_first);
    sql().Exec("INSERT INTO t VALUES ($1)", {std::to_string(++rows)});
    EXPECT_EQ(session.Text("SELECT count(*) FROM t"), at_first);
  }
}

TEST_F(SessionTest, ASlowReaderSlowsPostgresAndCostsNoMemory) {
  const std::size_t before = Start().process().PeakResidentBytes();
  const std::string rows = "SELECT repeat('x', 100000) FROM generate_series(1, 50000)";
  for (const v1::SessionRequest& step :
       {StatementStep(rows), ScriptStep("SELECT 1;" + rows), StatementsStep({"SELECT 1", rows}),
        StatementStep("COPY (" + rows + ") TO STDOUT")}) {
    SessionCall session(server(), {.channel = NarrowChannel(server())});
    session.Send(step);
    for (int i = 0; i < 100; ++i) ASSERT_TRUE(session.Next());
    ASSERT_TRUE(ComeToWaitFor(sql(), "ClientWrite"));

    session.SendCancel();

    EXPECT_EQ(session.Await().failure.code(), v1::FAILURE_CODE_CANCELLED);
    EXPECT_EQ(session.Text("SELECT 2"), "2");
  }
  EXPECT_LT(server().process().PeakResidentBytes() - before, 64 * kMiB + kMemorySlack);
}

TEST_F(SessionTest, ASenderThatRunsFarAheadIsSlowedAndLosesNothing) {
  constexpr int kSteps = 150;
  const std::size_t before = Start().process().PeakResidentBytes();
  SessionCall session(server());
  sql().Exec("SELECT pg_advisory_lock(1)");
  std::atomic<int> sent = 0;
  const std::jthread sender([&] {
    const v1::SessionRequest step = StatementStep("SELECT length($1) FROM pg_advisory_xact_lock(1)",
                                                  {Text(std::string(kMiB, 'x'))});
    while (sent < kSteps && session.Send(step)) ++sent;
  });

  EXPECT_FALSE(Eventually([&] { return sent == kSteps; }, 700ms));
  sql().Exec("SELECT pg_advisory_unlock(1)");

  for (int i = 0; i < kSteps; ++i) ASSERT_EQ(session.Await().Text(), std::to_string(kMiB));
  EXPECT_LT(server().process().PeakResidentBytes() - before, 80 * kMiB + kMemorySlack);
}

TEST_F(SessionTest, ARefusedStepChangesNothing) {
  SessionCall session(Start());
  v1::SessionRequest late_options = StatementStep("INSERT INTO t VALUES (9)");
  late_options.mutable_options()->set_read_only(true);
  v1::SessionRequest types = StatementStep("SELECT 1");
  types.mutable_statement()->add_param_types(23);
  const std::vector<std::pair<v1::SessionRequest, std::string>> refused = {
      {StatementStep("LISTEN news"), "Listen"},
      {ScriptStep("INSERT INTO t VALUES (9); /* ; */ listen news"), "Listen"},
      {StatementsStep({"INSERT INTO t VALUES (9)", "LISTEN news"}), "Listen"},
      {StatementStep("SET client_encoding = LATIN1"), "UTF"},
      {ScriptStep("SET NAMES 'SJIS'"), "UTF"},
      {v1::SessionRequest(), "step"},
      {StatementsStep({}), "statement"},
      {StatementsStep(std::vector<std::string>(10'001, "SELECT 1")), "10"},
      {ScriptStep(std::string("SELECT 1;\0 DELETE FROM t", 24)), "NUL"},
      {StatementStep("SELECT $1", {v1::Value()}), "$1"},
      {Within(-1s, StatementStep("SELECT 1")), "timeout"},
      {late_options, "first message"},
      {types, "param_types"},
  };
  ASSERT_THAT(session.Script("BEGIN; INSERT INTO t VALUES (1)"), Succeeds());

  for (const auto& [step, cause] : refused) {
    SCOPED_TRACE(step.ShortDebugString().substr(0, 100));
    const StepAnswer answer = session.Run(step);
    EXPECT_THAT(answer, FailsWith(kInvalidRequest, kNotExecuted));
    EXPECT_THAT(answer.failure.message() + answer.failure.suggestion(), HasSubstr(cause));
    ASSERT_EQ(answer.transaction, kOpenTransaction);
    EXPECT_FALSE(answer.pinned);
  }

  EXPECT_EQ(session.Text("COMMIT"), "COMMIT");
  EXPECT_EQ(Stored(), "{1}");
  EXPECT_THAT(session.Run("SET client_encoding = 'utf-8'"), Succeeds());
}

TEST_F(SessionTest, AnEncodingThatAFunctionSetsNeverGarblesText) {
  SessionCall session(Start());
  ASSERT_THAT(session.Run(PinStep()), Succeeds());

  session.Run("SELECT set_config('client_' || 'encoding', 'LATIN1', false)");

  const StepAnswer answer = session.Run("SELECT chr(252) || length($1)", {Text("ü")});
  EXPECT_TRUE(answer.Text() == "ü1" || answer.failure.code() == kInvalidRequest) << answer;
}

TEST_F(SessionTest, AScriptIsNeverSplitInsideAString) {
  SessionCall session(Start(), SettingsOption({{"standard_conforming_strings", "off"}}));

  const StepAnswer answer = session.Script(R"(SELECT 'a\'; INSERT INTO t VALUES (1); --')");

  EXPECT_THAT(answer, FailsWith(kInvalidRequest, kNotExecuted));
  EXPECT_EQ(Stored(), "{}");
}

TEST_F(SessionTest, BadOptionsNeverLetAStepRunWithoutThem) {
  Start();
  for (const StreamOptions& how :
       {SettingsOption({{"role", "nobody_at_all"}}), SettingsOption({{"no_such_thing", "1"}}),
        SettingsOption({{"client_encoding", "LATIN1"}}), TimeoutOption(-1s)}) {
    SessionCall session(server(), how);
    for (int step = 0; step < 2; ++step) {
      EXPECT_THAT(session.Run("INSERT INTO t VALUES (1)").failure.outcome(),
                  testing::AnyOf(kNotExecuted, kRolledBack));
    }
  }
  EXPECT_EQ(Stored(), "{}");
}

TEST_F(SessionTest, PartsOfAStepThatHasEndedAreIgnored) {
  SessionCall session(Start());
  ASSERT_THAT(session.Run("BEGIN"), Succeeds());

  session.SendCopyData("1\n");
  session.SendCopyDone();
  session.SendCancel();

  const StepAnswer next = session.Run("SELECT 'next' FROM pg_sleep(0.05)");
  EXPECT_EQ(next.Text(), "next");
  EXPECT_EQ(next.transaction, kOpenTransaction);
}

TEST_F(SessionTest, OtherCallsSayWhatNeedsASession) {
  Start();
  for (const char* text : {"BEGIN", "SET app.x = 1", "PREPARE p AS SELECT 1", "DISCARD ALL"}) {
    SCOPED_TRACE(text);
    EXPECT_TRUE(Query(server(), text).failure.needs_session());
    EXPECT_TRUE(Stream(server(), text).Finish().failure.needs_session());
    EXPECT_TRUE(Batch(server(), BatchOfSql({text})).failure.needs_session());
    EXPECT_TRUE(Txn(server()).Run(text).failure().needs_session());
  }
  for (const char* text : {"LISTEN news", "SELECT 1 / 0"}) {
    const Answer answer = Query(server(), text);
    EXPECT_FALSE(answer.ok() || answer.failure.needs_session()) << answer;
  }
}

TEST_F(SessionTest, MetricsCountStepsAndSessions) {
  const auto sessions = [&](const std::string& state, int count) {
    return Eventually(
        [&] { return server().Metric("pgkeel_sessions{state=\"" + state + "\"}") == count; });
  };
  Start();
  {
    SessionCall plain(server());
    SessionCall pinned(server());
    plain.Run("SELECT 1");
    plain.Run("SELECT 1 / 0");
    plain.Run("LISTEN news");
    pinned.Script("SET app.x = 1; SELECT 1");

    EXPECT_TRUE(sessions("open", 2));
    EXPECT_TRUE(sessions("pinned", 1));
    EXPECT_EQ(server().Metric(R"(pgkeel_calls_total{rpc="Session",code="ok"})"), 2);
    EXPECT_EQ(server().Metric(R"(pgkeel_calls_total{rpc="Session",code="query_error"})"), 1);
    EXPECT_EQ(server().Metric(R"(pgkeel_calls_total{rpc="Session",code="invalid_request"})"), 1);
  }
  EXPECT_TRUE(sessions("open", 0));
  EXPECT_TRUE(sessions("pinned", 0));
}

TEST_F(SessionTest, TotalsOnlyAnswersManyStatementsWithOneChunk) {
  sql().Exec("CREATE TABLE totals (n int)");
  SessionCall session(Start());
  v1::SessionRequest step = StatementsStep({"INSERT INTO totals VALUES (1), (2) RETURNING n",
                                            "DO $$BEGIN RAISE NOTICE 'between'; END$$",
                                            "UPDATE totals SET n = n + 1 WHERE n = 2"});
  step.mutable_statements()->set_totals_only(true);

  const StepAnswer answer = session.Run(step);

  ASSERT_EQ(answer.results.size(), 1U) << answer;
  EXPECT_EQ(answer.results[0].command_tag(), "UPDATE 1");
  EXPECT_EQ(answer.results[0].rows_affected(), 3U);
  EXPECT_EQ(answer.results[0].rows_size(), 0);
  EXPECT_EQ(answer.results[0].notices_size(), 1);
  *step.mutable_statements()->add_statements() = Statement("SELECT 1 / 0");
  EXPECT_EQ(session.Run(step).failure.statement_index(), 3U);
  EXPECT_EQ(session.Text("SELECT sum(n) FROM totals"), "4");
}

}  // namespace
}  // namespace pgkeel::test
