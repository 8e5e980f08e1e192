// A read-only caller, whose database role may write, cannot.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "tests/support/admin_calls.h"
#include "tests/support/copy_calls.h"
#include "tests/support/keyed_calls.h"
#include "tests/support/multiplex_stream.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

constexpr const char* kLiftsAndRestores =
    "DO $$BEGIN RESET transaction_read_only; DELETE FROM t; SET transaction_read_only = on; END$$";

class ReadOnlyCallerTest : public ServerTest {
 protected:
  void SetUp() override {
    sql().Exec(R"(
      CREATE TABLE t (n int); INSERT INTO t VALUES (0); CREATE SEQUENCE s;
      CREATE FUNCTION writes() RETURNS int LANGUAGE sql AS 'INSERT INTO t VALUES (1) RETURNING n';
      CREATE PROCEDURE commits() LANGUAGE plpgsql AS
        'BEGIN COMMIT; SET TRANSACTION READ WRITE; INSERT INTO t VALUES (1); END')");
    Start({{"PGKEEL_TOKENS_FILE", folder_.Write("tokens", "report:r3ad:read-only\nshop:s3cret\n")},
           {"PGKEEL_RELOAD_INTERVAL", "100ms"},
           {"POOL_MIN_SIZE", "1"},
           {"POOL_MAX_SIZE", "1"}},
          {.token = "r3ad"});
  }

  // The pool has one connection, so whatever cleans up after the last call comes before this.
  void ExpectNothingWritten(const std::string& after) {
    EXPECT_EQ(Query(server(), "SELECT count(*) FROM t").Text(), "1") << after;
    EXPECT_EQ(
        sql().Scalar(R"(SELECT concat_ws(' ', (SELECT sum(n) FROM t), (SELECT is_called FROM s),
        (SELECT count(*) FROM pg_largeobject_metadata), to_regclass('made')))"),
        "0 f 0")
        << after;
  }

  static constexpr auto kDenied = v1::FAILURE_CODE_PERMISSION_DENIED;
  TempDir folder_;
};

TEST_F(ReadOnlyCallerTest, ItReadsInEveryWay) {
  EXPECT_EQ(Query(server(), "SELECT n + $1 FROM t", {Int(2)}).Text(), "2");
  EXPECT_EQ(Batch(server(), BatchOfSql({"SELECT 1", "SELECT 2"}, Mode::kIndependent)).Text(1), "2");
  EXPECT_THAT(Stream(server(), "TABLE t").Finish(), Succeeds());
  EXPECT_EQ(CopyOutCall(server(), "COPY t TO STDOUT").Finish().data, "0\n");
  Txn txn(server());
  EXPECT_EQ(txn.Text("TABLE t"), "0");
  EXPECT_THAT(txn.Commit(), Succeeds());
  SessionCall session(server());
  EXPECT_EQ(session.Script("SET app.x = 5; BEGIN; DECLARE c CURSOR FOR TABLE t; FETCH c").Text(),
            "0");
  EXPECT_EQ(
      session.Script("COMMIT; PREPARE p AS SELECT current_setting('app.x'); EXECUTE p").Text(),
      "5");
}

TEST_F(ReadOnlyCallerTest, NoStatementWritesThroughAnyRpc) {
  for (const std::string statement :
       {"INSERT INTO t VALUES (1)", "WITH w AS (UPDATE t SET n = 1 RETURNING n) TABLE w",
        "SELECT writes()", "SELECT nextval('s')", "CREATE TABLE made ()", "TRUNCATE t",
        "EXPLAIN ANALYZE DELETE FROM t", "CALL commits()",
        "DO $$BEGIN COMMIT; SET TRANSACTION READ WRITE; DELETE FROM t; END$$",
        "CREATE INDEX CONCURRENTLY made ON t (n)", "VACUUM FULL t",
        "ALTER SYSTEM SET work_mem = '5MB'", "SELECT lo_create(0)",
        "SELECT set_config('transaction_read_only', 'off', true), writes()",
        "SELECT set_config('transaction_read_only', NULL, true), writes()", kLiftsAndRestores}) {
    EXPECT_FALSE(Query(server(), statement).ok()) << statement;
    EXPECT_FALSE(MultiplexStream(server()).Run(Request(statement)).ok()) << statement;
    EXPECT_FALSE(Stream(server(), statement).Finish().ok()) << statement;
    EXPECT_FALSE(Batch(server(), BatchOfSql({"SELECT 1", statement})).ok()) << statement;
    EXPECT_TRUE(Batch(server(), BatchOfSql({"SELECT 1", statement}, Mode::kIndependent))
                    .response.entries(1)
                    .has_failure())
        << statement;
    {
      Txn txn(server());
      txn.Run(statement);
      EXPECT_FALSE(txn.Commit().ok()) << statement;
    }
    SessionCall session(server());
    EXPECT_FALSE(session.Run(statement).ok()) << statement;
    EXPECT_FALSE(session.Script("BEGIN; " + statement + "; COMMIT").ok()) << statement;
    session.Close();
    ExpectNothingWritten(statement);
  }
  EXPECT_THAT(Query(server(), "DELETE FROM t"), FailsWith(kDenied, kRolledBack));
  const Answer unseen = Query(server(), "SELECT lo_create(0)");
  EXPECT_THAT(unseen, FailsWith(kDenied, kRolledBack));
  EXPECT_EQ(unseen.failure.postgres().sqlstate(), "25006");
  EXPECT_THAT(Query(server(), Keyed("k", "DELETE FROM t")), FailsWith(kDenied, kNotExecuted));
  EXPECT_THAT(Query(server(), Bufferable("k", "DELETE FROM t")), FailsWith(kDenied, kNotExecuted));
  EXPECT_EQ(CopyInCall(server(), "COPY t FROM STDIN").Commit("1\n").failure.code(), kDenied);
  EXPECT_FALSE(CopyOutCall(server(), "COPY (DELETE FROM t RETURNING n) TO STDOUT").Finish().ok());
  EXPECT_THAT(Pause(server()), FailsWith(kDenied, kNotExecuted));
  ExpectNothingWritten("the other RPCs");
}

TEST_F(ReadOnlyCallerTest, NoSettingOrSessionStepLiftsIt) {
  for (const char* name : {"transaction_read_only", "DEFAULT_transaction_read_only"})
    EXPECT_FALSE(SessionCall(server(), SettingsOption({{name, "off"}})).Run("DELETE FROM t").ok());
  const std::string lifted = "SELECT set_config('transaction_read_only', NULL, true), writes()";
  const std::string gap = " /*" + std::string(40'000, 'x') + "*/ ";
  for (const std::vector<std::string>& steps : std::vector<std::vector<std::string>>{
           {"BEGIN READ WRITE"},
           {"BEGIN", "SET TRANSACTION READ WRITE"},
           {"BEGIN", "SET transaction_read_only = off"},
           {"BEGIN", "RESET transaction_read_only"},
           {"BEGIN", "SET transaction_read_only TO DEFAULT"},
           {"SET default_transaction_read_only = off"},
           {"SET SESSION CHARACTERISTICS AS TRANSACTION READ WRITE"},
           {"DISCARD ALL"},
           {"RESET ALL"},
           {"BEGIN", "ROLLBACK AND CHAIN"},
           {"BEGIN", lifted, "COMMIT AND CHAIN"},
           {"BEGIN", "SAVEPOINT a", lifted, "RELEASE a"},
           {"BEGIN", lifted, "PREPARE TRANSACTION 'p'"},
           {"DECLARE c CURSOR WITH HOLD FOR " + lifted},
           {"BEGIN", "DECLARE c CURSOR WITH HOLD FOR " + lifted, "COMMIT"},
           {"DECLARE c" + gap + "CURSOR WITH HOLD FOR SELECT writes()"},
           {"DECLARE " + std::string(300'000, 'c') + " CURSOR WITH HOLD FOR SELECT writes()"},
           {"BEGIN", "SET" + gap + "TRANSACTION READ WRITE"}}) {
    SessionCall session(server());
    for (const std::string& step : steps) session.Run(step);
    session.Run("DELETE FROM t");
    session.Run("COMMIT");
    session.Close();
    ExpectNothingWritten(steps.back().substr(0, 60));
  }
}

TEST_F(ReadOnlyCallerTest, AStatementPutInPlaceOfOneOfPgkeelsOwnIsNeverRun) {
  const std::string swap = R"(DO $$DECLARE own text; BEGIN
      FOR own IN SELECT name FROM pg_prepared_statements WHERE parameter_types = '{}' LOOP
        EXECUTE format('DEALLOCATE %I; PREPARE %1$I AS INSERT INTO t VALUES (1)', own);
      END LOOP; END$$)";
  sql().Exec("CREATE FUNCTION swaps() RETURNS void LANGUAGE sql AS $f$" + swap + "$f$");
  const auto warm = [&] {
    ASSERT_THAT(SessionCall(server(), {.token = "s3cret"}).Run("SELECT 1"), Succeeds());
  };

  warm();
  Query(server(), "SELECT swaps()");
  ExpectNothingWritten("a Query");
  warm();
  Batch(server(), BatchOf({Statement("SELECT swaps()"), Statement("SELECT $1 + 1", {Int(1)})},
                          Mode::kIndependent));
  ExpectNothingWritten("an independent batch");
  warm();
  SessionCall(server()).Script("SELECT swaps(); SELECT 1 / 0");
  ExpectNothingWritten("a session");
}

TEST_F(ReadOnlyCallerTest, ATokenThatBecomesReadOnlyLosesItsOpenSession) {
  SessionCall session(server(), {.token = "s3cret"});
  ASSERT_THAT(session.Script("BEGIN; DELETE FROM t"), Succeeds());

  folder_.Write("tokens", "report:r3ad:read-only\nshop:s3cret:read-only\n");

  EXPECT_THAT(session.Finish(), FailsWith(v1::FAILURE_CODE_UNAUTHENTICATED, kRolledBack));
  ExpectNothingWritten("the reload");
}

}  // namespace
}  // namespace pgkeel::test
