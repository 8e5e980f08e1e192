// Whatever the kind of call, an outcome that is unknown to its caller is counted and logged.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "tests/support/copy_calls.h"
#include "tests/support/keyed_calls.h"
#include "tests/support/multiplex_stream.h"
#include "tests/support/server_test.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

constexpr const char* kSecretInsert = "INSERT INTO t VALUES ('s3cret')";

class UnknownOutcomeTest : public ServerTest {
 protected:
  void SetUp() override {
    sql().Exec("CREATE TABLE t (body text)");
    StartThroughProxy({{"PGKEEL_BREAKER_FAILURE_THRESHOLD", "100"}});
  }

  void LoseTheReplyTo(const std::string& command) {
    ASSERT_TRUE(Eventually([&] { return Query(server(), "SELECT 1").ok(); }));
    proxy().Arm({.type = 'B', .containing = command, .fault = Fault::kLoseReply});
  }

  void ExpectOneMore(const v1::Failure& failure, const std::string& rpc) {
    SCOPED_TRACE(rpc);
    EXPECT_EQ(failure.outcome(), kUnknown);
    ASSERT_EQ(server().Metric("pgkeel_unknown_outcomes_total"), ++seen_);
    ASSERT_TRUE(server().WaitForLog("outcome_unknown", seen_));
    LogEvent line = server().Events("outcome_unknown").back();
    EXPECT_EQ(line.fields["rpc"], rpc);
    EXPECT_EQ(line.fields["code"], "connection_failed");
    EXPECT_THAT(line.fields["sql"], HasSubstr(rpc == "Transaction" ? "COMMIT" : " t "));
    EXPECT_THAT(server().Log(), testing::Not(HasSubstr("s3cret")));
  }

 private:
  int seen_ = 0;
};

TEST_F(UnknownOutcomeTest, EachKindOfCallCountsOnce) {
  LoseTheReplyTo("INSERT");
  ExpectOneMore(Query(server(), kSecretInsert).failure, "Query");
  LoseTheReplyTo("INSERT");
  ExpectOneMore(Batch(server(), BatchOfSql({kSecretInsert, kSecretInsert})).failure, "Batch");
  LoseTheReplyTo("INSERT");
  ExpectOneMore(Stream(server(), kSecretInsert).Finish().failure, "StreamQuery");

  MultiplexStream multiplex(server());
  LoseTheReplyTo("INSERT");
  const v1::Failure multiplexed = multiplex.Run(Request(kSecretInsert)).failure;
  multiplex.Close();
  ExpectOneMore(multiplexed, "Query");

  SessionCall session(server());
  LoseTheReplyTo("INSERT");
  const v1::Failure step = session.Run(kSecretInsert).failure;
  session.Close();
  ExpectOneMore(step, "Session");

  Txn txn(server());
  txn.Run(kSecretInsert);
  LoseTheReplyTo("COMMIT");
  ExpectOneMore(txn.Commit().failure, "Transaction");

  LoseTheReplyTo("COMMIT");
  ExpectOneMore(CopyInCall(server(), "COPY t FROM STDIN").Commit("s3cret\n").failure, "CopyIn");
}

TEST_F(UnknownOutcomeTest, EachEntryOfAnIndependentBatchCounts) {
  LoseTheReplyTo("INSERT");

  const BatchAnswer answer =
      Batch(server(), BatchOfSql({kSecretInsert, "DELETE FROM t"}, Mode::kIndependent));

  ASSERT_THAT(answer, Succeeds());
  EXPECT_EQ(answer.FailureOf(0).outcome(), kUnknown);
  EXPECT_EQ(answer.FailureOf(1).outcome(), kUnknown);
  EXPECT_EQ(server().Metric("pgkeel_unknown_outcomes_total"), 2);
  ASSERT_TRUE(server().WaitForLog("outcome_unknown", 2));
  EXPECT_EQ(server().Events("outcome_unknown").back().fields["sql"], "DELETE FROM t");
}

TEST_F(UnknownOutcomeTest, AnOutcomeThatIsKnownOrThatTheLedgerSettlesDoesNotCount) {
  ASSERT_THAT(Query(server(), Keyed("first", "SELECT 1")), Succeeds());
  EXPECT_THAT(Query(server(), "SELECT 1/0"), FailsWith(kQueryError, kRolledBack));
  LoseTheReplyTo("COMMIT");

  EXPECT_TRUE(Query(server(), Keyed("k", kSecretInsert)).response.info().duplicate());

  EXPECT_EQ(server().Metric("pgkeel_unknown_outcomes_total"), 0);
}

}  // namespace
}  // namespace pgkeel::test
