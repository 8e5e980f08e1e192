// Keys, buffering and dead letters through the library and the command, against the real server.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <cstdint>
#include <string>
#include <vector>

#include "pgkeel/client.h"
#include "tests/support/paths.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::AllOf;
using testing::HasSubstr;

class KeyedWriteTest : public ServerTest {
 protected:
  KeyedWriteTest() {
    sql().Exec("CREATE TABLE t (id serial, n int CHECK (n > 0))");
    StartThroughProxy({{"PGKEEL_SPOOL_DIR", folder_.Path("spool")}});
  }

  Client Connect() { return Client({.address = server().address()}); }
  Finished Pgkeel(std::vector<std::string> words) {
    words.insert(words.begin(), CommandBinary());
    return RunToEnd(words, {.environment = {{"PGKEEL_ADDRESS", server().address()}}});
  }
  Finished Buffer(const std::string& key, const std::string& n) {
    return Pgkeel({"query", "--key", key, "--buffer", "INSERT INTO t (n) VALUES ($1)", "-p", n});
  }

  void CutOffDatabase() {
    proxy().Refuse();
    proxy().ResetAll();
  }
  bool Drains() {
    return Eventually([&] { return server().Stats().spool().backlog() == 0; }, 1min);
  }
  std::int64_t Rows() { return sql().Number("SELECT count(*) FROM t"); }

 private:
  TempDir folder_;
};

TEST_F(KeyedWriteTest, AKeyedBatchIsAppliedOnceWhateverItsTimeout) {
  const Client client = Connect();
  const std::vector<v1::Statement> batch(2, pgkeel::Sql("INSERT INTO t (n) VALUES (1)"));
  EXPECT_EQ(client.GetWrite("k")->state(), v1::WRITE_STATE_NOT_FOUND);
  EXPECT_FALSE(client.Batch(batch, {.timeout = 20s, .idempotency_key = "k"})->info().duplicate());
  EXPECT_TRUE(client.Batch(batch, {.idempotency_key = "k"})->info().duplicate());
  EXPECT_EQ(client.GetWrite("k")->state(), v1::WRITE_STATE_COMMITTED);
  EXPECT_EQ(Rows(), 2);
}

TEST_F(KeyedWriteTest, ABufferedWriteSucceedsWithoutAResultAndIsAppliedLater) {
  const Client client = Connect();
  CutOffDatabase();
  const auto response = client.Query(pgkeel::Sql("INSERT INTO t (n) VALUES (1) RETURNING id"),
                                     {.buffer_if_unavailable = true, .generate_key = true});
  ASSERT_TRUE(response.ok()) << Describe(response.failure());
  EXPECT_EQ(response->info().write_state(), v1::WRITE_STATE_BUFFERED);
  EXPECT_FALSE(response->has_result());
  proxy().Accept();
  ASSERT_TRUE(Drains());
  EXPECT_EQ(Rows(), 1);
}

TEST_F(KeyedWriteTest, ATransactionThatLostItsConnectionBeforeTheCommitIsRerun) {
  int runs = 0;
  const auto result = Connect().RunInTransaction(
      [&](Transaction& transaction) {
        auto inserted = transaction.Execute(pgkeel::Sql("INSERT INTO t (n) VALUES (1)"));
        if (!inserted.ok()) return inserted;
        if (++runs == 1) proxy().ResetAll();
        return transaction.Execute(pgkeel::Sql("SELECT 1"));
      },
      {.timeout = 30s});
  ASSERT_TRUE(result.ok()) << Describe(result.failure());
  EXPECT_GE(runs, 2);
  EXPECT_EQ(Rows(), 1);
}

TEST_F(KeyedWriteTest, TheCommandPrintsTheFirstResultForARepeatedKey) {
  const std::vector<std::string> insert = {
      "query", "--key", "k", "--format", "csv", "INSERT INTO t (n) VALUES (1) RETURNING id"};
  EXPECT_EQ(Pgkeel({"get-write", "k"}).exit_code, 10);
  EXPECT_EQ(Pgkeel(insert).out, "id\r\n1\r\n");
  const Finished again = Pgkeel(insert);
  EXPECT_EQ(again.out, "id\r\n1\r\n");
  EXPECT_THAT(again.err, HasSubstr("already committed"));
  EXPECT_EQ(Pgkeel({"get-write", "k"}).out, "committed\n");
  EXPECT_EQ(Pgkeel({"query", "--key", "k", "INSERT INTO t (n) VALUES (2)"}).exit_code, 2);
  EXPECT_EQ(Rows(), 1);
}

TEST_F(KeyedWriteTest, TheCommandFollowsWritesThroughTheSpoolAndManagesDeadLetters) {
  CutOffDatabase();
  const Finished buffered = Buffer("good", "1");
  EXPECT_EQ(buffered.exit_code, 0) << buffered;
  EXPECT_EQ(buffered.out, "");
  EXPECT_THAT(buffered.err, HasSubstr("buffered"));
  EXPECT_EQ(Buffer("zero", "0").exit_code, 0);
  EXPECT_EQ(Buffer("negative", "-1").exit_code, 0);
  EXPECT_EQ(Pgkeel({"get-write", "good"}).exit_code, 9);
  EXPECT_EQ(Pgkeel({"get-write", "never sent"}).exit_code, 5);
  EXPECT_THAT(Pgkeel({"spool"}).out, HasSubstr("3 writes"));
  EXPECT_THAT(Pgkeel({"stats"}).out, HasSubstr("3 writes"));

  proxy().Accept();
  ASSERT_TRUE(Drains());
  const Finished dead = Pgkeel({"get-write", "zero"});
  EXPECT_EQ(dead.out, "dead_letter\n");
  EXPECT_THAT(dead.err, HasSubstr("t_n_check"));
  EXPECT_THAT(
      Pgkeel({"spool", "list"}).out,
      AllOf(HasSubstr("negative"), HasSubstr("INSERT INTO t"), HasSubstr("(2 dead letters)")));

  const std::uint64_t id = Connect().ListDeadLetters()->dead_letters(1).id();
  EXPECT_NE(Pgkeel({"spool", "drop", std::to_string(id), "999"}).exit_code, 0);
  EXPECT_EQ(Pgkeel({"spool", "drop", std::to_string(id)}).out, "Dropped 1 dead letter.\n");
  sql().Exec("ALTER TABLE t DROP CONSTRAINT t_n_check");
  EXPECT_THAT(Pgkeel({"spool", "retry", "--all"}).out, HasSubstr("1 dead letter"));
  ASSERT_TRUE(Drains());
  EXPECT_EQ(sql().Scalar("SELECT array_agg(n ORDER BY id) FROM t"), "{1,0}");
  EXPECT_THAT(Pgkeel({"spool", "adopt"}).out, HasSubstr("0 writes"));
}

TEST_F(KeyedWriteTest, ADeadLetterShowsItsNoticesAndContextInEitherFormat) {
  CutOffDatabase();
  const std::string block = "DO $$ BEGIN RAISE NOTICE 'so %', 'far'; PERFORM oops; END $$";
  ASSERT_EQ(Pgkeel({"query", "--key", "k", "--buffer", block}).exit_code, 0);
  proxy().Accept();
  ASSERT_TRUE(Drains());
  const auto is_whole =
      AllOf(HasSubstr("so far"), HasSubstr("SELECT oops"), HasSubstr("line 1 at PERFORM"));
  EXPECT_THAT(Pgkeel({"get-write", "k"}).err, is_whole);
  EXPECT_THAT(Pgkeel({"get-write", "k", "--format", "json"}).out, is_whole);
  EXPECT_THAT(Pgkeel({"spool", "list"}).out, is_whole);
  EXPECT_THAT(Pgkeel({"spool", "list", "--format", "json"}).out, is_whole);
}

TEST_F(KeyedWriteTest, TheCommandRefusesWhatCouldActOnTheWrongWrites) {
  for (const std::vector<std::string>& words : std::vector<std::vector<std::string>>{
           {"query", "--key", "", "INSERT INTO t (n) VALUES (1)"},
           {"query", "--buffer", "INSERT INTO t (n) VALUES (1)"},
           {"spool", "drop"},
           {"spool", "drop", "1", "--all"},
           {"spool", "retry", "one"},
           {"spool", "drop", "--all", "-a", server().address() + "," + server().address()}}) {
    EXPECT_EQ(Pgkeel(words).exit_code, 2) << testing::PrintToString(words);
  }
  EXPECT_EQ(Rows(), 0);
}

}  // namespace
}  // namespace pgkeel::test
