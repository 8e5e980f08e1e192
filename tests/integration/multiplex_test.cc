// Many calls on one stream, each as if it were unary.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <future>
#include <string>
#include <vector>

#include "tests/support/keyed_calls.h"
#include "tests/support/multiplex_stream.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

class MultiplexTest : public ServerTest {
 protected:
  void SetUp() override { sql().Exec("CREATE TABLE t (n int UNIQUE)"); }

  // Starts an insert that runs until Release().
  std::uint64_t StartHeld(MultiplexStream& stream, int n) {
    sql().Exec("SELECT pg_advisory_lock($1)", {std::to_string(n)});
    v1::QueryRequest request =
        Request("INSERT INTO t SELECT $1::int FROM pg_advisory_xact_lock($1::int)", {Int(n)});
    Set(request.mutable_options()->mutable_timeout(), 30s);
    const std::uint64_t id = stream.Start(request);
    // It also shows as running while its types are asked for, so only the lock tells.
    const std::string waiters =
        "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted AND objid = $1";
    EXPECT_TRUE(Eventually([&] { return sql().Number(waiters, {std::to_string(n)}) > 0; }));
    return id;
  }
  void Release() { sql().Exec("SELECT pg_advisory_unlock_all()"); }

  std::string Stored() { return sql().Scalar("SELECT string_agg(n::text, ',' ORDER BY n) FROM t"); }
};

TEST_F(MultiplexTest, EachCallGetsItsOwnAnswerUnderItsOwnSettings) {
  MultiplexStream stream(Start());
  constexpr std::uint64_t kCalls = 300;
  v1::MultiplexRequest message;
  for (std::uint64_t id = 0; id < kCalls; ++id) {
    v1::QueryRequest request =
        Request("SELECT concat($1::text, '/', current_setting('app.id', true))",
                {Text(std::to_string(id))});
    if (id % 2 == 0)
      (*request.mutable_options()->mutable_settings())["app.id"] = std::to_string(id);
    AddCall(message, id, request);
  }
  AddCall(message, UINT64_MAX, Request("SELECT 'last'"));

  stream.Send(message);

  EXPECT_THAT(stream.Close(), Succeeds());
  for (std::uint64_t id = 0; id < kCalls; ++id) {
    const std::string own = std::to_string(id);
    ASSERT_EQ(stream.Await(id).Text(), own + "/" + (id % 2 == 0 ? own : ""));
  }
  EXPECT_EQ(stream.Await(UINT64_MAX).Text(), "last");
  EXPECT_EQ(stream.unclaimed(), 0U);
  EXPECT_FALSE(stream.closing());
}

TEST_F(MultiplexTest, ABadCallAffectsNoOther) {
  MultiplexStream stream(Start());
  const std::uint64_t slow = StartHeld(stream, 1);
  v1::QueryRequest late = Request("INSERT INTO t SELECT 9 FROM pg_sleep(60)");
  Set(late.mutable_options()->mutable_timeout(), 300ms);
  // As an unknown field, since protobuf complains of such a string.
  v1::QueryRequest malformed;
  v1::Statement::GetReflection()
      ->MutableUnknownFields(malformed.mutable_statement())
      ->AddLengthDelimited(v1::Statement::kSqlFieldNumber, "INSERT INTO t VALUES (8) -- \xff");
  v1::MultiplexRequest message;
  AddCall(message, 1, Request("INSERT INTO t VALUES (2)"));
  AddCall(message, 2, Request("INSERT INTO t VALUES (7), (7)"));
  AddCall(message, 3, late);
  AddCall(message, 4, malformed);
  AddCall(message, 5, Request("INSERT INTO t VALUES (6) RETURNING repeat('x', 5000000)"));
  message.add_calls()->set_id(6);
  AddCall(message, 7, Request("INSERT INTO t VALUES (3)"));

  stream.Send(message);

  EXPECT_EQ(stream.Await(1).Text(), "INSERT 0 1");
  const MultiplexedAnswer failed = stream.Await(2);
  EXPECT_THAT(failed, FailsWith(kQueryError, kRolledBack));
  EXPECT_EQ(failed.failure.postgres().sqlstate(), "23505");
  EXPECT_EQ(stream.Await(3).failure.code(), kTimeout);
  EXPECT_THAT(stream.Await(4), FailsWith(kInvalidRequest, kNotExecuted));
  const MultiplexedAnswer oversized = stream.Await(5);
  EXPECT_EQ(oversized.failure.code(), kResultTooLarge);
  EXPECT_THAT(stream.Await(6), FailsWith(kInvalidRequest, kNotExecuted));
  EXPECT_EQ(stream.Await(7).Text(), "INSERT 0 1");
  EXPECT_EQ(stream.unclaimed(), 0U);
  Release();
  EXPECT_EQ(stream.Await(slow).Text(), "INSERT 0 1");
  EXPECT_THAT(stream.Close(), Succeeds());
  EXPECT_THAT(oversized.failure.outcome(), testing::AnyOf(kCommitted, kRolledBack));
  EXPECT_EQ(Stored(), oversized.failure.outcome() == kCommitted ? "1,2,3,6" : "1,2,3");
}

TEST_F(MultiplexTest, AnswersThatFitAloneAreNeverJoinedIntoAMessageThatDoesNot) {
  MultiplexStream stream(Start());
  v1::MultiplexRequest message;
  const auto size_of = [](int id) { return id % 2 == 0 ? 4'190'000 : 500'000; };
  for (int id = 0; id < 8; ++id)
    AddCall(message, id, Request("SELECT repeat('x', $1)", {Int(size_of(id))}));

  stream.Send(message);

  for (int id = 0; id < 8; ++id) EXPECT_EQ(std::ssize(stream.Await(id).Text()), size_of(id));
}

TEST_F(MultiplexTest, ACancelStopsOnlyItsCallWhetherItRunsOrWaits) {
  MultiplexStream stream(Start({{"POOL_MIN_SIZE", "2"}, {"POOL_MAX_SIZE", "2"}}));
  const std::uint64_t kept = StartHeld(stream, 1);
  const std::uint64_t running = StartHeld(stream, 2);
  v1::MultiplexRequest at_once;
  AddCall(at_once, 3, Request("INSERT INTO t VALUES (3)"));
  at_once.add_cancel_ids(3);
  at_once.add_cancel_ids(77);

  stream.Send(at_once);
  EXPECT_THAT(stream.Await(3), FailsWith(v1::FAILURE_CODE_CANCELLED, kNotExecuted));
  stream.SendCancel(running);
  EXPECT_THAT(stream.Await(running), FailsWith(v1::FAILURE_CODE_CANCELLED, kRolledBack));

  stream.SendCancel(running);
  EXPECT_EQ(stream.Run(Request("SELECT 5")).Text(), "5");
  Release();
  EXPECT_THAT(stream.Await(kept), Succeeds());
  EXPECT_THAT(stream.Close(), Succeeds());
  EXPECT_EQ(stream.unclaimed(), 0U);
  EXPECT_EQ(Stored(), "1");
}

TEST_F(MultiplexTest, BatchesAndKeyedWritesWorkAsUnaryOnes) {
  MultiplexStream stream(Start());
  const std::vector<std::string> half_bad = {"INSERT INTO t VALUES (1)", "SELECT 1 / 0"};
  const MultiplexedAnswer atomic = stream.Run(BatchOfSql(half_bad));
  EXPECT_THAT(atomic, FailsWith(kQueryError, kRolledBack));
  EXPECT_EQ(atomic.failure.statement_index(), 1U);
  const v1::BatchResponse independent =
      stream.Run(BatchOfSql(half_bad, Mode::kIndependent)).message.batch();
  ASSERT_EQ(independent.entries_size(), 2);
  EXPECT_EQ(independent.entries(0).result().command_tag(), "INSERT 0 1");
  EXPECT_THAT(independent.entries(1).failure(), IsFailure(kQueryError, kRolledBack));

  const v1::QueryRequest write = Keyed("query", "INSERT INTO t VALUES (2) RETURNING random()");
  v1::BatchRequest batch = BatchOfSql({"INSERT INTO t VALUES (3)", "INSERT INTO t VALUES (4)"});
  batch.mutable_write()->set_idempotency_key("batch");
  v1::MultiplexRequest twice;
  for (const int id : {1, 2}) AddCall(twice, id, write);
  for (const int id : {3, 4}) AddCall(twice, id, batch);
  stream.Send(twice);

  const MultiplexedAnswer first = stream.Await(1);
  ASSERT_THAT(first, Succeeds());
  EXPECT_EQ(stream.Await(2).Text(), first.Text());
  EXPECT_EQ(Query(server(), write).Text(), first.Text());
  for (const int id : {3, 4}) EXPECT_EQ(stream.Await(id).message.batch().entries_size(), 2);
  EXPECT_THAT(stream.Run(Keyed("query", "SELECT 1")), FailsWith(kInvalidRequest, kNotExecuted));
  EXPECT_EQ(Stored(), "1,2,3,4");
}

TEST_F(MultiplexTest, WhatNeedsASessionIsRefusedUnexecuted) {
  sql().Exec("CREATE SEQUENCE executed");
  MultiplexStream stream(Start());
  const std::string mark = "SELECT nextval('executed')";
  v1::BatchRequest keyed = BatchOfSql({mark, "SELECT pg_advisory_lock(1)"});
  keyed.mutable_write()->set_idempotency_key("key");
  std::vector<MultiplexedAnswer> answers = {stream.Run(keyed)};

  for (const std::string& text : std::vector<std::string>{
           mark + ", pg_advisory_lock(1)", mark + ", set_config('app.x', 'y', false)",
           "CREATE TEMP TABLE scratch AS " + mark, "DECLARE c CURSOR WITH HOLD FOR " + mark,
           "PREPARE p AS SELECT 1", "SET app.x = 'y'", "BEGIN"}) {
    answers.push_back(stream.Run(Request(text)));
    answers.push_back(stream.Run(BatchOfSql({mark, text})));
  }

  for (const MultiplexedAnswer& answer : answers) {
    EXPECT_THAT(answer, FailsWith(kInvalidRequest, kNotExecuted));
    EXPECT_TRUE(answer.failure.needs_session()) << answer;
  }
  EXPECT_EQ(stream.Run(Request(mark + ", pg_advisory_xact_lock(1), set_config('app.x', 'y', true)"))
                .Text(),
            "1");
}

TEST_F(MultiplexTest, EachCallCountsAsAQueryOrABatch) {
  MultiplexStream stream(Start());
  const auto count = [&](const std::string& rpc, const std::string& code) {
    return server()
        .Metric("pgkeel_calls_total{rpc=\"" + rpc + "\",code=\"" + code + "\"}")
        .value_or(0);
  };

  for (const char* text : {"SELECT 1", "SELECT 2", "SELECT 1 / 0", "BEGIN"})
    stream.Run(Request(text));
  stream.Run(BatchOfSql({"SELECT 1", "SELECT 2"}));
  ASSERT_THAT(stream.Close(), Succeeds());

  EXPECT_TRUE(Eventually([&] { return count("Batch", "ok") == 1; }));
  EXPECT_EQ(count("Query", "ok"), 2);
  EXPECT_EQ(count("Query", "query_error"), 1);
  EXPECT_EQ(count("Query", "invalid_request"), 1);
  EXPECT_EQ(count("Multiplex", "ok"), 0);
}

TEST_F(MultiplexTest, AnIdMayBeUsedAgainButNotWhileItIsInFlight) {
  MultiplexStream stream(Start());
  v1::MultiplexRequest again;
  AddCall(again, 1, Request("SELECT 7"));
  for (int turn = 0; turn < 3; ++turn) {
    stream.Send(again);
    EXPECT_EQ(stream.Await(1).Text(), "7");
  }
  const std::uint64_t held = StartHeld(stream, 1);
  v1::MultiplexRequest clash;
  AddCall(clash, held, Request("INSERT INTO t VALUES (2), (3)"));
  AddCall(clash, 2, Request("INSERT INTO t VALUES (4)"));

  stream.Send(clash);

  ASSERT_TRUE(stream.AwaitClosing());
  Release();
  EXPECT_THAT(stream.Finish(), FailsWith(kInvalidRequest, kNotExecuted));
  EXPECT_EQ(stream.Await(held).Text(), "INSERT 0 1");
  EXPECT_EQ(stream.Await(2).failure.outcome(), kNotExecuted);
  EXPECT_EQ(Stored(), "1");
}

TEST_F(MultiplexTest, AMessagePastTheRequestLimitClosesTheStreamButHarmsNoCallInFlight) {
  MultiplexStream stream(Start({{"PGKEEL_MAX_REQUEST_BYTES", "64KiB"}}));
  const std::uint64_t held = StartHeld(stream, 1);

  // The server leaves it unread, so the write lasts as long as the stream.
  std::future<std::uint64_t> large = std::async(std::launch::async, [&] {
    return stream.Start(
        Request("INSERT INTO t VALUES (length($1))", {Text(std::string(kMiB, 'x'))}));
  });

  EXPECT_TRUE(stream.AwaitClosing());
  Release();
  EXPECT_EQ(stream.Await(held).Text(), "INSERT 0 1");
  EXPECT_THAT(stream.Await(large.get()), FailsWith(kInvalidRequest, kNotExecuted));
  EXPECT_EQ(Stored(), "1");
}

TEST_F(MultiplexTest, ARevokedTokenStopsWorkingAndNoOtherDoes) {
  const TempDir folder;
  Start({{"PGKEEL_TOKENS_FILE", folder.Write("tokens", "shop:s3cret\nbank:v4ult\n")},
         {"PGKEEL_RELOAD_INTERVAL", "100ms"}});
  const auto denied = FailsWith(v1::FAILURE_CODE_UNAUTHENTICATED, kNotExecuted);
  EXPECT_THAT(MultiplexStream(server()).Run(Request("INSERT INTO t VALUES (9)")), denied);
  MultiplexStream idle(server(), {.token = "s3cret"});
  MultiplexStream busy(server(), {.token = "s3cret"});
  MultiplexStream other(server(), {.token = "v4ult"});
  ASSERT_THAT(idle.Run(Request("SELECT 1")), Succeeds());
  ASSERT_THAT(other.Run(Request("SELECT 1")), Succeeds());
  const std::uint64_t held = StartHeld(busy, 1);

  folder.Write("tokens", "shop:n3w\nbank:v4ult\n");

  EXPECT_THAT(idle.Finish(), denied);
  ASSERT_TRUE(busy.AwaitClosing());
  const MultiplexedAnswer later = busy.Run(Request("INSERT INTO t VALUES (2)"));
  EXPECT_THAT(later, denied);
  EXPECT_FALSE(later.failure.reopen_session());
  Release();
  EXPECT_THAT(busy.Await(held), Succeeds());
  EXPECT_THAT(busy.Finish(), denied);
  EXPECT_THAT(other.Run(Request("INSERT INTO t VALUES (3)")), Succeeds());
  EXPECT_FALSE(other.closing());
  EXPECT_EQ(Stored(), "1,3");
}

}  // namespace
}  // namespace pgkeel::test
