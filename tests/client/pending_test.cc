// Calls that are started now and awaited later, against the real server.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <cstdint>
#include <stop_token>
#include <string>
#include <utility>
#include <vector>

#include "pgkeel/client.h"
#include "tests/client/client_fixture.h"

namespace pgkeel::test {
namespace {

// The parameter is whether calls share a stream, or each have a thread.
class PendingTest : public RestartTest, public testing::WithParamInterface<bool> {
 protected:
  Client Connected() {
    StartAtAddress();
    Client client({.address = Address(), .multiplex = GetParam()});
    EXPECT_TRUE(Succeeded(client.Query(pgkeel::Sql("SELECT 1"))));
    return client;
  }
  bool Sleeping(std::int64_t count) {
    return Eventually([&] {
      return sql().Number(
                 "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep' "
                 "AND datname = current_database()") == count;
    });
  }
  static v1::Statement SlowWrite() {
    return pgkeel::Sql("INSERT INTO t SELECT 1 FROM pg_sleep(25)");
  }
};

INSTANTIATE_TEST_SUITE_P(, PendingTest, testing::Bool());

TEST_P(PendingTest, EachOfManyCallsGetsItsOwnAnswerInAnyOrder) {
  const Client client = Connected();
  std::vector<PendingQuery> calls;
  for (int i = 0; i < 100; ++i)
    calls.push_back(client.StartQuery(pgkeel::Sql("SELECT 9900 / $1::int", i)));
  PendingBatch batch =
      client.StartBatch({pgkeel::Sql("INSERT INTO t VALUES (1)"), pgkeel::Sql("TABLE t")});

  for (int i = 99; i > 0; --i) {
    const auto answer = calls[i].Get();
    ASSERT_TRUE(Succeeded(answer));
    EXPECT_EQ(answer->result().rows(0).values(0).int_value(), 9900 / i);
  }
  EXPECT_EQ(Fate(calls[0].Get()), "query_error rolled_back");
  const auto entries = batch.Get();
  ASSERT_TRUE(Succeeded(entries));
  EXPECT_EQ(entries->entries(1).result().rows_size(), 1);
  EXPECT_EQ(Fate(batch.Get()), "invalid_request unknown");
}

TEST_P(PendingTest, ACallRunsThoughNoAnswerIsCollected) {
  const Client client = Connected();
  std::vector<PendingQuery> calls;
  for (int i = 1; i <= 5; ++i) {
    calls.push_back(client.StartQuery(pgkeel::Sql("INSERT INTO t VALUES ($1)", i)));
    ASSERT_TRUE(Eventually([&] { return Rows() == i; }));
  }
}

TEST_P(PendingTest, AStopOrDestructionCancelsBeforeTheWait) {
  const Client client = Connected();
  std::stop_source stop;
  PendingQuery stopped = client.StartQuery(SlowWrite(), {.timeout = 60s, .stop = stop.get_token()});
  {
    const PendingQuery dropped =
        client.StartQuery(pgkeel::Sql("SELECT pg_sleep(50)"), {.timeout = 60s});
    ASSERT_TRUE(Sleeping(2));
  }
  EXPECT_TRUE(Sleeping(1));
  stop.request_stop();
  EXPECT_TRUE(Sleeping(0));
  EXPECT_EQ(Fate(stopped.Get()), "cancelled unknown");
  EXPECT_EQ(Fate(client.StartQuery(SlowWrite(), {.stop = stop.get_token()}).Get()),
            "cancelled not_executed");
  EXPECT_EQ(Rows(), 0);
}

TEST_P(PendingTest, AnAnswerKeepsPastItsTimeoutAndItsClient) {
  auto [quick, slow] = [this] {
    const Client client = Connected();
    return std::pair(client.StartQuery(pgkeel::Sql("INSERT INTO t VALUES (2)"), {.timeout = 3s}),
                     client.StartQuery(SlowWrite(), {.timeout = 4s}));
  }();
  EXPECT_EQ(slow.Get().failure().code(), v1::FAILURE_CODE_TIMEOUT);
  EXPECT_EQ(Fate(quick.Get()), "ok");
  EXPECT_EQ(Rows(), 1);
}

TEST_P(PendingTest, WhatAStreamCannotTakeStillRuns) {
  const Client client = Connected();
  EXPECT_TRUE(Succeeded(client.StartQuery(pgkeel::Sql("SELECT pg_advisory_lock(7)")).Get()));
  EXPECT_TRUE(Succeeded(
      client.StartQuery(pgkeel::Sql("SELECT length($1)", std::string(1 << 20, 'x'))).Get()));
  EXPECT_EQ(Fate(client.StartQuery(pgkeel::Sql("SELECT '\xff'")).Get()),
            "invalid_request not_executed");
}

TEST_P(PendingTest, AcrossACrashOnlyWhatIsSafeIsRepeated) {
  const Client client = Connected();
  sql().Exec("CREATE SEQUENCE runs");
  PendingQuery unkeyed = client.StartQuery(SlowWrite(), {.timeout = 60s});
  PendingQuery keyed = client.StartQuery(
      pgkeel::Sql("INSERT INTO t SELECT 2 FROM pg_sleep(CASE nextval('runs') WHEN 1 THEN 25 END)"),
      {.timeout = 60s, .generate_key = true});
  ASSERT_TRUE(Sleeping(2));

  EndServer(SIGKILL);
  StartAtAddress();

  EXPECT_EQ(Fate(unkeyed.Get()), "connection_failed unknown");
  EXPECT_TRUE(Succeeded(keyed.Get()));
  EXPECT_EQ(sql().Scalar("SELECT array_agg(id) FROM t"), "{2}");
}

}  // namespace
}  // namespace pgkeel::test
