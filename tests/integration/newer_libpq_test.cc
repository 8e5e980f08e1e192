// What the server does differently with libpq 17 or later. `scripts/check libpq` runs it on one.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <iterator>
#include <string>
#include <vector>

#include "tests/support/packed_rows.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

class NewerLibpqTest : public ServerTest {
 protected:
  void SetUp() override { Start({{"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}}); }

  // The rows of a stream with three columns, packed or not.
  TextRows Streamed(const v1::StreamQueryRequest& request, Ending& ending) {
    std::vector<v1::StreamQueryResponse> messages;
    ending = Stream(server(), request).Finish(&messages);
    TextRows rows;
    for (const v1::StreamQueryResponse& message : messages) {
      std::ranges::move(Unpack(message.chunk(), 3), std::back_inserter(rows));
      for (const v1::Row& row : message.chunk().rows()) {
        rows.emplace_back();
        for (const v1::Value& value : row.values())
          rows.back().push_back(value.has_null_value() ? std::nullopt
                                                       : std::optional(ToText(value)));
      }
    }
    last_ = messages.empty() ? v1::Result() : messages.back().chunk();
    return rows;
  }

  v1::Result last_;  // chunk of that stream
};

TEST_F(NewerLibpqTest, ACancelledInsertIsStopped) {
  sql().Exec("CREATE TABLE t (n int)");
  const std::string backend = Query(server(), "SELECT pg_backend_pid()").Text();
  BackgroundQuery insert(server(), "INSERT INTO t SELECT 1 FROM pg_sleep(60)");
  ASSERT_TRUE(Eventually([&] { return Running("pg_sleep") == 1; }));

  insert.Cancel();

  EXPECT_EQ(Query(server(), "SELECT pg_backend_pid()").Text(), backend);
  EXPECT_EQ(Query(server(), "SELECT count(*) FROM t WHERE n < $1", {Double(1.5)}).Text(), "0");
  EXPECT_THAT(Stream(server(), "SELECT generate_series(1, 100000)").Finish(), Succeeds());
  EXPECT_EQ(server().Health().recent_failures(), 0U);
}

TEST_F(NewerLibpqTest, AWriteWhoseRowsComeInAChunkKeepsItsTagAndCount) {
  sql().Exec("CREATE TABLE t (n int)");
  const Answer answer =
      Query(server(), "INSERT INTO t SELECT generate_series(1, $1::int) RETURNING n", {Int(3)});
  EXPECT_EQ(answer.result().command_tag(), "INSERT 0 3");
  const Answer typed = Query(server(), "DELETE FROM t WHERE n < $1 RETURNING n", {Int(3)});
  EXPECT_EQ(typed.result().command_tag(), "DELETE 2");
  EXPECT_EQ(typed.result().rows_affected(), 2U);
}

// Columns of bounded width are read in libpq's chunked mode, up to 128 rows at a time.
TEST_F(NewerLibpqTest, AStreamReadInChunksGivesEveryRowInOrder) {
  const auto select = [](int rows) {
    return "SELECT n, nullif(n % 3, 0)::int8, md5(n::text)::varchar(12) FROM generate_series(1, " +
           std::to_string(rows) + ") n";
  };
  Ending ending;
  for (const bool packed : {false, true}) {
    v1::StreamQueryRequest request;
    request.mutable_options()->set_packed_rows(packed);
    for (const int rows : {0, 1, 127, 128, 129, 20'000}) {
      request.mutable_statement()->set_sql(select(rows));
      EXPECT_TRUE(Streamed(request, ending) == DirectRows(sql(), select(rows))) << rows;
      EXPECT_THAT(ending, Succeeds());
      EXPECT_EQ(last_.command_tag(), "SELECT " + std::to_string(rows));
      EXPECT_EQ(last_.rows_affected(), rows);
    }

    request.mutable_statement()->set_max_rows(200);
    EXPECT_TRUE(Streamed(request, ending) == DirectRows(sql(), select(200)));

    *request.mutable_statement() = Statement(select(1000) + " WHERE 1 / (n - 300) < 5");
    const TextRows before_the_error = Streamed(request, ending);
    EXPECT_THAT(ending, FailsWith(kQueryError, kRolledBack));
    EXPECT_TRUE(before_the_error ==
                DirectRows(sql(), select(static_cast<int>(before_the_error.size()))));
  }
}

}  // namespace
}  // namespace pgkeel::test
