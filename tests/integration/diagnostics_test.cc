// All that PostgreSQL says of a statement reaches its caller.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "tests/support/keyed_calls.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

class DiagnosticsTest : public ServerTest {
 protected:
  void SetUp() override {
    sql().Exec(R"(CREATE TABLE t (n int);
      CREATE FUNCTION divide() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
        RAISE WARNING '% %', TG_NAME, NEW.n;
        PERFORM 1 / (NEW.n - TG_ARGV[0]::int);
        RETURN NULL; END$$;
      CREATE TRIGGER early AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION divide(0);
      CREATE CONSTRAINT TRIGGER late AFTER INSERT ON t INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION divide(9))");
    Start();
  }

  static std::string Insert(int n) { return "INSERT INTO t VALUES (" + std::to_string(n) + ")"; }

  template <typename Message>
  static std::string Notices(const Message& message) {
    std::string all;
    for (const v1::Diagnostic& notice : message.notices()) all += notice.message() + ";";
    return all;
  }
};

TEST_F(DiagnosticsTest, AFailureHasTheNoticesBeforeItAndItsContext) {
  const v1::Failure failure = Query(server(), Insert(0)).failure;
  EXPECT_EQ(Notices(failure), "early 0;");
  EXPECT_THAT(failure.postgres().context(), HasSubstr("divide() line 3"));
  EXPECT_EQ(Notices(Query(server(), Insert(9)).failure), "early 9;late 9;");
  EXPECT_EQ(Notices(Stream(server(), Insert(0)).Finish().failure), "early 0;");
  EXPECT_EQ(Notices(Batch(server(), BatchOfSql({Insert(1), Insert(0)})).failure),
            "early 1;early 0;");
  const BatchAnswer each = Batch(server(), BatchOfSql({Insert(1), Insert(0)}, Mode::kIndependent));
  EXPECT_EQ(Notices(each.FailureOf(1)), "early 0;");

  EXPECT_EQ(Query(server(), "DO $$BEGIN EXECUTE 'SELECT nope'; END$$")
                .failure.postgres()
                .internal_query(),
            "SELECT nope");
  sql().Exec("CREATE DOMAIN positive AS int CHECK (VALUE > 0)");
  EXPECT_EQ(Query(server(), "SELECT 0::positive").failure.postgres().datatype(), "positive");
}

TEST_F(DiagnosticsTest, ATransactionsCommitDeliversItsNotices) {
  v1::TransactionRequest commit;
  commit.mutable_commit();
  Txn good(server());
  EXPECT_EQ(Notices(good.Run(Insert(1)).result()), "early 1;");
  EXPECT_EQ(Notices(good.Send(commit).value()), "late 1;");

  Txn bad(server());
  bad.Run(Insert(9));
  EXPECT_EQ(Notices(bad.Commit().failure), "late 9;");
}

TEST_F(DiagnosticsTest, AKeyedWriteDeliversItsCommitsNotices) {
  EXPECT_EQ(Notices(Query(server(), Keyed("k", Insert(1))).result()), "early 1;late 1;");
  EXPECT_EQ(Notices(Query(server(), Keyed("k", Insert(1))).result()), "early 1;");
}

TEST_F(DiagnosticsTest, NoticesAndContextNeverOverflowTheTrailersOrAResponse) {
  sql().Exec(R"(CREATE FUNCTION deep(n int) RETURNS int LANGUAGE plpgsql AS $$
    DECLARE t text := repeat('€', 3000); BEGIN
      RAISE WARNING USING MESSAGE = t;
      IF n > 0 THEN RETURN deep(n - 1); END IF;
      RAISE USING MESSAGE = t, DETAIL = t, HINT = t, SCHEMA = t, TABLE = t, COLUMN = t,
        CONSTRAINT = t, DATATYPE = t; END$$)");

  const Answer worst = Query(server(), "SELECT deep(60)");
  ASSERT_THAT(worst, FailsWith(kQueryError, kRolledBack));
  EXPECT_THAT(worst.failure.postgres().context(), HasSubstr("deep"));
  EXPECT_EQ(Batch(server(),
                  BatchOfSql(std::vector<std::string>(150, "SELECT deep(8)"), Mode::kIndependent))
                .response.entries_size(),
            150);
}

TEST_F(DiagnosticsTest, ColumnsHaveTheirTypesModifiers) {
  const Answer answer = Query(server(), "SELECT 'a'::varchar(10), 1");
  EXPECT_EQ(answer.result().columns(0).type_modifier(), 14);
  EXPECT_EQ(answer.result().columns(1).type_modifier(), -1);
}

}  // namespace
}  // namespace pgkeel::test
