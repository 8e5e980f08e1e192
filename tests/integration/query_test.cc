// Query: what runs, what is refused, and how it is sent.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

using QueryTest = ServerTest;

TEST_F(QueryTest, ReturnsColumnsRowsAndTheTag) {
  const Answer answer =
      Query(Start(), "SELECT g AS n, $1 || g AS label FROM generate_series(1, 3) g",
            {Text("'; DROP TABLE t; --")});

  ASSERT_THAT(answer, Succeeds());
  EXPECT_EQ(answer.result().columns(0).name(), "n");
  EXPECT_EQ(answer.result().columns(0).type_oid(), 23U);
  EXPECT_EQ(answer.result().columns(1).type_name(), "text");
  EXPECT_EQ(answer.Cell(2, 0), Int(3));
  EXPECT_EQ(answer.Text(2, 1), "'; DROP TABLE t; --3");
  EXPECT_EQ(answer.result().command_tag(), "SELECT 3");
  EXPECT_EQ(answer.result().rows_affected(), 3U);
  EXPECT_GT(ToChrono(answer.response.info().execution_time()), 0s);
  EXPECT_EQ(Query(server(), "SELECT 1 AS a WHERE false").result().columns_size(), 1);
}

TEST_F(QueryTest, AWarmCallIsOneRoundTripAndNoParse) {
  StartThroughProxy({{"POOL_MIN_SIZE", "1"},
                     {"POOL_MAX_SIZE", "1"},
                     {"POOL_VALIDATION_IDLE_TIME", "1m"},
                     {"PGKEEL_STATEMENT_CACHE_LIFETIME", "1m"}});
  v1::QueryRequest request =
      Request("SELECT $1::int + 41, $2::text[]", {Int(1), Array({Text("a"), Text("b")})});
  request.mutable_options()->set_isolation(v1::ISOLATION_SERIALIZABLE);
  (*request.mutable_options()->mutable_settings())["app.tenant"] = "7";
  ASSERT_THAT(Query(server(), request), Succeeds());
  proxy().ResetCounters();

  for (int i = 0; i < 10; ++i) ASSERT_EQ(Query(server(), request).Text(), "42");

  EXPECT_EQ(proxy().Counters().round_trips, 10);
  EXPECT_EQ(proxy().Count(Direction::kToServer, 'S'), 10);
  EXPECT_EQ(proxy().Count(Direction::kToServer, 'P', "+ 41"), 0);
  EXPECT_EQ(server().Stats().statement_cache_hits(), 10U);
  // New SQL needs no extra trip either.
  ASSERT_THAT(Query(server(), "SELECT 'new'"), Succeeds());
  EXPECT_EQ(proxy().Counters().round_trips, 11);
}

TEST_F(QueryTest, MaxRowsCutsTheResultButNotTheWrite) {
  sql().Exec("CREATE TABLE t (n int)");
  v1::QueryRequest request = Request("INSERT INTO t SELECT generate_series(1, 5000) RETURNING n");
  request.mutable_statement()->set_max_rows(2);

  const Answer answer = Query(Start(), request);

  EXPECT_EQ(answer.result().rows_size(), 2);
  EXPECT_TRUE(answer.result().truncated());
  EXPECT_EQ(answer.result().rows_affected(), 5000U);
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 5000);
  request.mutable_statement()->set_sql("VALUES (1), (2)");
  EXPECT_FALSE(Query(server(), request).result().truncated());
}

TEST_F(QueryTest, NoticesComeWithTheResultAndAreBounded) {
  const Answer one = Query(Start(), "DO $$BEGIN RAISE WARNING 'careful' USING HINT = 'h'; END$$");
  ASSERT_EQ(one.result().notices_size(), 1);
  EXPECT_EQ(one.result().notices(0).severity(), "WARNING");
  EXPECT_EQ(one.result().notices(0).message(), "careful");
  EXPECT_EQ(one.result().notices(0).hint(), "h");

  const Answer flood =
      Query(server(), "DO $$BEGIN FOR i IN 1..20000 LOOP RAISE NOTICE '%', i; END LOOP; END$$");
  EXPECT_EQ(flood.result().notices_size(), 100);
  EXPECT_EQ(Query(server(), "SELECT 1").result().notices_size(), 0);
}

TEST_F(QueryTest, ReadOnlyAndIsolationApply) {
  sql().Exec("CREATE TABLE t (n int)");
  v1::QueryRequest request = Request("SELECT current_setting('transaction_isolation')");
  request.mutable_options()->set_isolation(v1::ISOLATION_REPEATABLE_READ);
  request.mutable_options()->set_read_only(true);
  EXPECT_EQ(Query(Start(), request).Text(), "repeatable read");

  for (const char* write :
       {"INSERT INTO t VALUES (1)",
        "DO $$BEGIN COMMIT; SET TRANSACTION READ WRITE; INSERT INTO t VALUES (1); END$$"}) {
    request.mutable_statement()->set_sql(write);
    EXPECT_THAT(Query(server(), request), FailsWith(kQueryError, kRolledBack)) << write;
  }
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 0);
}

TEST_F(QueryTest, SettingsHoldThroughTheCommit) {
  sql().Exec(R"(CREATE TABLE t (n int); CREATE TABLE seen (tenant text);
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
      $$BEGIN INSERT INTO seen VALUES (current_setting('app.tenant')); RETURN NULL; END$$;
    CREATE CONSTRAINT TRIGGER late AFTER INSERT ON t INITIALLY DEFERRED
      FOR EACH ROW EXECUTE FUNCTION note())");
  v1::QueryRequest request = Request("INSERT INTO t VALUES (1)");
  (*request.mutable_options()->mutable_settings())["app.tenant"] = "o'brien";

  ASSERT_THAT(Query(Start(), request), Succeeds());

  EXPECT_EQ(sql().Scalar("SELECT tenant FROM seen"), "o'brien");
}

TEST_F(QueryTest, SettingsThatWouldBreakAPromiseAreRefused) {
  Start();
  for (const char* name :
       {"statement_timeout", "Statement_Timeout", "client_encoding", "transaction_read_only"}) {
    v1::QueryRequest request = Request("SELECT 1");
    (*request.mutable_options()->mutable_settings())[name] = "0";
    EXPECT_THAT(Query(server(), request), FailsWith(kInvalidRequest, kNotExecuted)) << name;
  }
  v1::QueryRequest request = Request("SELECT 1");
  (*request.mutable_options()->mutable_settings())["no_such_setting"] = "1";
  const Answer unknown = Query(server(), request);
  EXPECT_THAT(unknown, FailsWith(kQueryError, kNotExecuted));
  EXPECT_THAT(unknown.failure.message(), HasSubstr("no_such_setting"));
}

TEST_F(QueryTest, StatementsThatRefuseATransactionBlockWork) {
  sql().Exec(R"(CREATE TABLE t (n int);
    CREATE PROCEDURE twice(INOUT tenant text) LANGUAGE plpgsql AS $$BEGIN
      INSERT INTO t VALUES (1); COMMIT; INSERT INTO t VALUES (2);
      tenant := current_setting('app.tenant'); END$$)");
  Start({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});
  for (const char* statement :
       {"VACUUM (ANALYZE) t", "CREATE INDEX CONCURRENTLY i ON t (n)", "REINDEX SCHEMA public",
        "REINDEX INDEX CONCURRENTLY i", "DROP INDEX CONCURRENTLY i", "CLUSTER", "EXPLAIN SELECT 1",
        "NOTIFY news", "SHOW work_mem", "COPY t TO '/dev/null'", "SELECT 1; -- done"}) {
    EXPECT_THAT(Query(server(), statement), Succeeds()) << statement;
  }

  v1::QueryRequest call = Request("CALL twice($1)", {Null()});
  (*call.mutable_options()->mutable_settings())["app.tenant"] = "7";
  EXPECT_EQ(Query(server(), call).Text(), "7");
  EXPECT_EQ(sql().Scalar("SELECT array_agg(n ORDER BY n) FROM t"), "{1,2}");
  EXPECT_EQ(Query(server(), "SELECT current_setting('app.tenant', true)").Text(), "");
}

TEST_F(QueryTest, WorkThatMayHaveCommittedIsNeverAdvisedToRunAgain) {
  sql().Exec(R"(CREATE TABLE t (n int);
    CREATE PROCEDURE fail(state text, commits bool) LANGUAGE plpgsql AS $$BEGIN
      INSERT INTO t VALUES (1);
      IF commits THEN COMMIT; END IF;
      RAISE 'no' USING ERRCODE = state;
    END$$)");
  const auto only_warns = [](const v1::Failure& failure) {
    const std::string warning =
        "Any write may have been applied, so check before you send it again.";
    EXPECT_THAT(failure, IsFailure(kQueryError, kUnknown));
    ASSERT_THAT(failure.suggestion(), testing::StartsWith(warning));
    EXPECT_THAT(failure.suggestion().substr(warning.size()), testing::Not(HasSubstr("again")));
  };
  SessionCall session(Start());

  for (const std::string state : {"40001", "40P01", "53200", "55P03"}) {
    SCOPED_TRACE(state);
    const std::string call = "CALL fail('" + state + "', ";
    only_warns(Query(server(), call + "true)").failure);
    only_warns(
        session.Script("BEGIN; INSERT INTO t VALUES (1); COMMIT; " + call + "false)").failure);
    const Answer undone = Query(server(), call + "false)");
    EXPECT_THAT(undone, FailsWith(kQueryError, kRolledBack));
    EXPECT_THAT(undone.failure.suggestion(), HasSubstr("again"));
  }
  EXPECT_THAT(Query(server(), "CALL fail('40P01', true)").failure.suggestion(),
              testing::EndsWith("again. Take locks in a consistent order."));
}

TEST_F(QueryTest, ABlockThatCommittedPartIsNotCalledRolledBack) {
  sql().Exec("CREATE TABLE t (n int)");
  EXPECT_THAT(Query(Start(), "DO $$BEGIN INSERT INTO t VALUES (1); COMMIT; PERFORM 1/0; END$$"),
              FailsWith(kQueryError, kUnknown));
  EXPECT_THAT(Query(server(), "DO $$BEGIN INSERT INTO t VALUES (2); COMMIT; PERFORM nope(); END$$"),
              FailsWith(kQueryError, kUnknown));
  EXPECT_THAT(Query(server(), "DO $$BEGIN INSERT INTO t VALUES (3); PERFORM 1/0; END$$"),
              FailsWith(kQueryError, kRolledBack));
  EXPECT_EQ(sql().Scalar("SELECT array_agg(n ORDER BY n) FROM t"), "{1,2}");
}

TEST_F(QueryTest, ABlockWhoseLastTransactionFailsToCommitIsAFailure) {
  sql().Exec("CREATE TABLE t (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)");
  Start({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});

  const Answer answer = Query(server(), "DO $$BEGIN COMMIT; INSERT INTO t VALUES (1), (1); END$$");

  EXPECT_THAT(answer, FailsWith(kQueryError, kUnknown));
  EXPECT_EQ(answer.failure.postgres().sqlstate(), "23505");
  EXPECT_EQ(Query(server(), "SELECT count(*) FROM t").Text(), "0");
}

TEST_F(QueryTest, SessionStatementsAreRefusedWithWhatToUse) {
  sql().Exec("CREATE TABLE t (n int)");
  Start({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"BEGIN", "Transaction"},
      {"/* c */ ;commit", "Transaction"},
      {"SET search_path = x", "settings"},
      {"SET LOCAL search_path = x", "settings"},
      {"LISTEN news", "Listen RPC"},
      {"PREPARE p AS SELECT 1", "Query"},
      {"DISCARD ALL", "Query"},
      {"COPY t FROM STDIN", "CopyIn"},
      {"COPY (SELECT * FROM t) TO STDOUT", "CopyOut"},
      {"SELECT 1; SELECT 2", "Batch"},
      {" -- nothing", "one statement"},
  };
  for (const auto& [statement, advice] : cases) {
    const Answer answer = Query(server(), statement);
    EXPECT_THAT(answer, FailsWith(kInvalidRequest, kNotExecuted)) << statement;
    EXPECT_THAT(answer.failure.suggestion(), HasSubstr(advice)) << statement;
  }
  EXPECT_EQ(Query(server(), "SELECT 1").Text(), "1");
}

TEST_F(QueryTest, ACopyHiddenFromTheClassifierCannotHangThePool) {
  sql().Exec("CREATE TABLE t (n int)");
  Start({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});
  const std::string padding = "/*" + std::string(100'000, ' ') + "*/";

  EXPECT_FALSE(Query(server(), "COPY t " + padding + " FROM STDIN").ok());

  EXPECT_EQ(Query(server(), "SELECT 1").Text(), "1");
  EXPECT_EQ(server().Health().recent_failures(), 0U);
}

TEST_F(QueryTest, HugeAndDeeplyNestedSqlIsPostgresToJudge) {
  Start();
  const int depth = 200'000;
  EXPECT_THAT(Query(server(), "SELECT " + std::string(depth, '(') + "1" + std::string(depth, ')')),
              FailsWith(kQueryError, kRolledBack));
  EXPECT_EQ(Query(server(), "SELECT length('" + std::string(8 << 20, 'x') + "')").Cell(),
            Int(8 << 20));
}

TEST_F(QueryTest, LimitsAreRefusedWithAFailure) {
  Start();
  const Answer large = Query(server(), "SELECT $1", {Bytes(std::string(17 << 20, 'x'))});
  EXPECT_THAT(large, FailsWith(kInvalidRequest, kNotExecuted));
  EXPECT_THAT(large.failure.message(), HasSubstr("16777216"));
  EXPECT_EQ(Query(server(), "SELECT length($1)", {Bytes(std::string(15 << 20, 'x'))}).Cell(),
            Int(15 << 20));
  EXPECT_THAT(Query(server(), "SELECT 1", std::vector(65536, Int(1))),
              FailsWith(kInvalidRequest, kNotExecuted));

  v1::QueryRequest request = Request("SELECT 1");
  request.mutable_options()->mutable_timeout()->set_seconds(-1);
  EXPECT_THAT(Query(server(), request), FailsWith(kInvalidRequest, kNotExecuted));
  request.mutable_options()->mutable_timeout()->set_seconds(INT64_MAX);
  EXPECT_THAT(Query(server(), request), Succeeds());
  request.mutable_options()->set_isolation(static_cast<v1::Isolation>(9));
  EXPECT_THAT(Query(server(), request), FailsWith(kInvalidRequest, kNotExecuted));
}

TEST_F(QueryTest, TextThatIsNotUtf8IsAnInvalidRequest) {
  const google::protobuf::LogSilencer quiet;
  EXPECT_THAT(Query(Start(), "SELECT $1", {Text("\xff")}),
              FailsWith(kInvalidRequest, kNotExecuted));
}

}  // namespace
}  // namespace pgkeel::test
