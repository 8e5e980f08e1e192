// StreamQuery.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <list>
#include <string>
#include <vector>

#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using testing::HasSubstr;

constexpr const char* kFiveGigabytes = "SELECT repeat('x',1000000) FROM generate_series(1,5000)";

class StreamTest : public ServerTest {
 protected:
  Server& StartWithOne(Variables more = {}) {
    more.insert({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}});
    return Start(more);
  }

  bool PostgresIsBlockedOnUs() {
    return Eventually([&] {
      return sql().Number(
                 "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'ClientWrite' "
                 "AND datname = current_database()") == 1;
    });
  }
};

TEST_F(StreamTest, ColumnsComeFirstAndTheTagLast) {
  sql().Exec("CREATE TYPE mood AS ENUM ('a')");
  std::vector<v1::StreamQueryResponse> messages;

  ASSERT_THAT(Stream(Start(), "SELECT g, ARRAY['a'::mood] FROM generate_series(1, 50000) g")
                  .Finish(&messages),
              Succeeds());

  std::erase_if(messages, [](const auto& message) { return message.has_progress(); });
  ASSERT_GT(messages.size(), 2U);
  EXPECT_EQ(messages.front().chunk().columns(1).type_name(), "_mood");
  EXPECT_EQ(messages.front().chunk().rows(0).values(1), Array({Text("a")}));
  std::int64_t next = 1;
  for (const v1::StreamQueryResponse& message : messages) {
    EXPECT_LT(message.ByteSizeLong(), 256U << 10);
    EXPECT_EQ(message.chunk().columns().empty(), &message != &messages.front());
    EXPECT_EQ(message.has_info(), &message == &messages.back());
    for (const v1::Row& row : message.chunk().rows()) ASSERT_EQ(row.values(0).int_value(), next++);
  }
  EXPECT_EQ(next, 50001);
  EXPECT_EQ(messages.back().chunk().command_tag(), "SELECT 50000");
}

TEST_F(StreamTest, SmallResultsAreOneMessage) {
  sql().Exec("CREATE TABLE t (n int)");
  v1::StreamQueryRequest request;
  *request.mutable_statement() =
      Statement("INSERT INTO t SELECT generate_series(1, $1) RETURNING n", {Int(9)});
  request.mutable_statement()->set_max_rows(2);
  Stream stream(Start(), request);
  std::vector<v1::StreamQueryResponse> messages;

  ASSERT_THAT(stream.Finish(&messages), Succeeds());

  EXPECT_EQ(stream.rows(), 2);
  EXPECT_TRUE(messages.back().chunk().truncated());
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), 9);
  ASSERT_THAT(Stream(server(), "SELECT n FROM t WHERE false").Finish(&messages), Succeeds());
  EXPECT_EQ(messages.back().chunk().columns_size(), 1);
  EXPECT_THAT(Stream(server(), "VACUUM t").Finish(), Succeeds());
  EXPECT_THAT(Stream(server(), "BEGIN").Finish(), FailsWith(kInvalidRequest, kNotExecuted));
}

TEST_F(StreamTest, ASilentStatementSendsProgressAlone) {
  std::vector<v1::StreamQueryResponse> messages;

  ASSERT_THAT(Stream(Start(), "SELECT pg_sleep(2.6)").Finish(&messages), Succeeds());

  ASSERT_GE(messages.size(), 3U);
  EXPECT_FALSE(messages[0].has_chunk());
  EXPECT_GE(ToChrono(messages[0].progress()), 1s);
  EXPECT_GE(ToChrono(messages[1].progress()), 2s);
  EXPECT_GT(ToChrono(messages.back().info().statement_timeout()), 30s);
}

TEST_F(StreamTest, AnErrorAfterRowsIsTheTrueError) {
  Stream stream(Start(), "SELECT 1 / (100000 - g) FROM generate_series(1, 200000) g");

  const Ending ending = stream.Finish();

  // From version 17, libpq drops the rows of its unfinished chunk.
  EXPECT_LE(stream.rows(), 99999);
  EXPECT_GT(stream.rows(), 99999 - 128);
  EXPECT_THAT(ending, FailsWith(kQueryError, kRolledBack));
  EXPECT_EQ(ending.failure.postgres().sqlstate(), "22012");
}

TEST_F(StreamTest, ASlowReaderSlowsPostgresAndCostsNoMemory) {
  const std::size_t before = Start().process().PeakResidentBytes();
  Stream stream(server(), kFiveGigabytes);

  for (int rows = 1; rows <= 300; rows += 100) {
    while (stream.rows() < rows) ASSERT_TRUE(stream.Next());
    ASSERT_TRUE(PostgresIsBlockedOnUs());
  }
  sql().Exec("SELECT pg_sleep(1)");

  EXPECT_EQ(Running("repeat"), 1);
  EXPECT_LT(server().process().PeakResidentBytes() - before, 64 * kMiB + kMemorySlack);
}

TEST_F(StreamTest, AReaderThatLeavesFreesItsConnection) {
  Stream stream(StartWithOne(), kFiveGigabytes);
  ASSERT_TRUE(stream.Next());
  ASSERT_TRUE(PostgresIsBlockedOnUs());

  stream.Cancel();

  EXPECT_EQ(Query(server(), "SELECT 1", {}, 5s).Text(), "1");
  EXPECT_EQ(Running("repeat"), 0);
  EXPECT_TRUE(server().Stats().recycles().empty());
}

TEST_F(StreamTest, AReaderThatStopsFreesItsConnection) {
  Stream stream(StartWithOne({{"PGKEEL_STREAM_IDLE_TIMEOUT", "1s"}}), kFiveGigabytes);
  ASSERT_TRUE(stream.Next());

  EXPECT_EQ(Query(server(), "SELECT 1").Text(), "1");

  const Ending ending = stream.Finish();
  EXPECT_THAT(ending, FailsWith(kTimeout, kRolledBack));
  EXPECT_THAT(ending.failure.message(), HasSubstr("PGKEEL_STREAM_IDLE_TIMEOUT"));
}

TEST_F(StreamTest, TheStreamLimitEndsAStalledStream) {
  Stream stream(StartWithOne({{"PGKEEL_MAX_STREAM_TIMEOUT", "2500ms"},
                              {"PGKEEL_MAX_TIMEOUT", "2500ms"},
                              {"PGKEEL_BASE_TIMEOUT", "2s"}}),
                kFiveGigabytes, kNoDeadline);
  ASSERT_TRUE(stream.Next());

  ASSERT_TRUE(Eventually([&] { return server().Stats().calls().contains("timeout"); }));

  EXPECT_THAT(stream.Finish().failure.message(), HasSubstr("PGKEEL_MAX_STREAM_TIMEOUT"));
  EXPECT_EQ(Query(server(), "SELECT 1").Text(), "1");
}

TEST_F(StreamTest, ARowTooLargeForAMessageIsAClearFailure) {
  Stream stream(Start(), "SELECT repeat('x', n) FROM unnest(ARRAY[100000, 4190000, 5000000, 1]) n");

  const Ending ending = stream.Finish();

  EXPECT_EQ(stream.rows(), 2);
  EXPECT_EQ(ending.failure.code(), kResultTooLarge);
  EXPECT_THAT(ending.failure.message(), HasSubstr("One row"));
}

TEST_F(StreamTest, StreamsAndTransactionsLeaveRoomForQuery) {
  Start({{"POOL_MAX_SIZE", "3"}, {"POOL_MAX_WAITERS", "4"}});
  Txn idle(server());
  ASSERT_EQ(idle.Text("SELECT 1"), "1");
  std::list<Stream> streams;
  for (int i = 0; i < 8; ++i) streams.emplace_back(server(), "SELECT pg_sleep(60)");
  ASSERT_TRUE(Eventually([&] {
    const v1::StatsResponse stats = server().Stats();
    return stats.calls().contains("pool_exhausted") && stats.calls().at("pool_exhausted") >= 5 &&
           Running("pg_sleep") == 1;
  }));

  EXPECT_EQ(Query(server(), "SELECT 1", {}, 5s).Text(), "1");
  EXPECT_EQ(Running("pg_sleep"), 1);

  ASSERT_THAT(idle.Commit(), Succeeds());
  EXPECT_TRUE(Eventually([&] { return Running("pg_sleep") == 2; }));
}

}  // namespace
}  // namespace pgkeel::test
