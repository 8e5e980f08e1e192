// pgkeel script, on files that a Transaction can run.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <map>
#include <string>
#include <vector>

#include "tests/client/command_fixture.h"
#include "tests/client/commit_warning.h"
#include "tests/support/postgres_programs.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::HasSubstr;
using testing::Not;
using testing::StartsWith;

TEST_F(CommandTest, AnArchiveGivenAsAScriptIsNamedAsSuch) {
  const std::map<std::string, std::string> named = {{"-Fc", "in the custom format"},
                                                    {"-Ft", "in the tar format"},
                                                    {"-Fd", "in the directory format"},
                                                    {"-Z1", "gzip -dc FILE | pgkeel script -"}};
  for (const auto& [flag, words] : named) {
    const std::string dump = folder().Path("dump" + flag);
    const Finished dumped = RunToEnd({PostgresProgram("pg_dump"), flag, "-f", dump, Url()});
    ASSERT_EQ(dumped.exit_code, 0) << dumped;

    const Finished run = Pgkeel({"script", dump});

    EXPECT_EQ(run.exit_code, 2);
    EXPECT_THAT(run.err, HasSubstr(words));
  }
  EXPECT_THAT(Pgkeel({"query"}, ReadFile(folder().Path("dump-Fc"))).err, HasSubstr("pg_restore"));
}

TEST_F(CommandTest, DeferrableComesFromTheOptionOrAScriptsBegin) {
  const std::string show = "SELECT current_setting('transaction_deferrable') AS d;";
  for (const Finished& run :
       {Pgkeel({"query", "--deferrable", show}), Pgkeel({"script", "--deferrable", "-"}, show),
        Pgkeel({"script", "-"}, "BEGIN DEFERRABLE;" + show + "COMMIT")}) {
    EXPECT_THAT(run.out, HasSubstr("\non\n")) << run;
  }
  EXPECT_THAT(Pgkeel({"script", "-"}, show).out, HasSubstr("\noff\n"));
}

TEST_F(CommandTest, AScriptShowsTheNoticesOfItsCommit) {
  Options();  // makes the table
  sql().Exec(kWarnAtCommit);
  EXPECT_EQ(Pgkeel({"script", "-"}, "INSERT INTO t VALUES (1)").err,
            "WARNING: checked 1\nCommitted 1 statement.\n");
  EXPECT_THAT(Pgkeel({"script", "-"}, "INSERT INTO t VALUES (0)").err,
              AllOf(StartsWith("WARNING: checked 0\npgkeel: "), HasSubstr("At the commit")));
}

TEST_F(CommandTest, AScriptRunsAsOneTransaction) {
  const Finished run = Pgkeel({"script", "-"}, R"(\set ON_ERROR_STOP on
    BEGIN ISOLATION LEVEL SERIALIZABLE;
    SET app.step = 7;
    CREATE FUNCTION step() RETURNS int BEGIN ATOMIC SELECT current_setting('app.step')::int; END;
    DO $$ BEGIN INSERT INTO t VALUES (step()); END $$;  -- it's ;
    SELECT id, current_setting('transaction_isolation') AS level FROM t;
    COMMIT;)");
  EXPECT_EQ(
      run.out,
      "SET\nCREATE FUNCTION\nDO\nid | level\n---+-------------\n 7 | serializable\n(1 row)\n");
  EXPECT_EQ(run.err, "Committed 4 statements.\n");
  EXPECT_EQ(Rows(), 1);
}

TEST_F(CommandTest, AFailingScriptNamesTheLineAndKeepsNothing) {
  const std::string start = "INSERT INTO t VALUES (1);\r\n-- é\r\n";
  const std::vector<std::pair<std::string, std::string>> endings = {
      {"SELECT 'é',\r\n  oops;", "s.sql:4:\n      oops;\n      ^\n"},
      {"\r\nINSERT INTO t\r\nVALUES (1);", "s.sql:4:\n    INSERT INTO t\n    ^\n"},
      {"SET a = );", "s.sql:3:\n    SET a = );\n            ^\n"},
      {"LISTEN x;", "s.sql:3:"},
      {"COMMIT; SELECT 1;", "s.sql:3:"},
      {"CREATE TABLE u (id int REFERENCES t INITIALLY DEFERRED); INSERT INTO u VALUES (2);",
       "At the commit"},
  };
  for (const auto& [ending, place] : endings) {
    const Finished run = Pgkeel({"script", folder().Write("s.sql", start + ending)});
    EXPECT_THAT(run.exit_code, testing::AnyOf(1, 2)) << run;
    EXPECT_THAT(run.err, AllOf(HasSubstr(place), Not(HasSubstr("not_executed"))));
    EXPECT_EQ(Rows(), 0);
  }
}

TEST_F(CommandTest, AScriptThatEndsInRollbackIsATrialRun) {
  const Finished run = Pgkeel({"script", "-"}, "BEGIN; INSERT INTO t VALUES (1); ROLLBACK;");
  EXPECT_EQ(run.exit_code, 0) << run;
  EXPECT_THAT(run.err, StartsWith("Rolled back"));
  EXPECT_EQ(Rows(), 0);
}

TEST_F(CommandTest, AScriptWithoutATransactionRunsAsPsqlWouldRunIt) {
  const std::string index = "CREATE INDEX CONCURRENTLY late ON t (id);";
  EXPECT_THAT(Pgkeel({"script", "-"}, index).err, HasSubstr("--no-transaction"));

  const Finished run = Pgkeel({"script", "-", "--no-transaction"},
                              "SET app.id = 7; BEGIN; INSERT INTO t VALUES (1); ROLLBACK;" + index +
                                  "INSERT INTO t SELECT current_setting('app.id')::int; VACUUM t;"
                                  "BEGIN; COPY t FROM stdin;\n8\n\\.\nCOMMIT");

  EXPECT_EQ(run.err, "Ran 10 statements.\n");
  EXPECT_EQ(sql().Scalar("SELECT array_agg(id ORDER BY id) FROM t"), "{7,8}");
  EXPECT_EQ(sql().Scalar("SELECT indisvalid FROM pg_index WHERE indexrelid = 'late'::regclass"),
            "t");
}

TEST_F(CommandTest, AScriptWithoutATransactionSaysHowFarItGot) {
  const Words words = {"script", "-", "--no-transaction"};
  const std::string start = "INSERT INTO t VALUES (1);\nBEGIN; INSERT INTO t VALUES (2);\n";
  EXPECT_THAT(Pgkeel(words, start).err, HasSubstr("stdin:2: this BEGIN has no COMMIT"));
  EXPECT_THAT(Pgkeel(words, start + "COMMIT AND CHAIN").err, HasSubstr("has no COMMIT"));
  EXPECT_EQ(Pgkeel(words, "SELECT oops; INSERT INTO t VALUES (1)").exit_code, 1);
  EXPECT_EQ(Pgkeel({"script", "-", "--no-transaction", "--read-only"}, "SELECT").exit_code, 2);
  EXPECT_EQ(Rows(), 0);

  const Finished run = Pgkeel(words, start + "SELECT oops; COMMIT; INSERT INTO t VALUES (3)");

  EXPECT_EQ(run.exit_code, 11);
  EXPECT_THAT(run.err, AllOf(HasSubstr("At stdin:3"), HasSubstr("ran 1 statement, whose work")));
  EXPECT_EQ(Rows(), 1);
}

}  // namespace
}  // namespace pgkeel::test
