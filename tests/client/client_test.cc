// The client library against the real server and PostgreSQL.
#include "pgkeel/client.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <csignal>
#include <cstdint>
#include <future>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "tests/client/client_fixture.h"
#include "tests/client/commit_warning.h"

namespace pgkeel::test {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

constexpr const char* kRaiseConflict =
    "DO $$ BEGIN RAISE 'conflict' USING ERRCODE = 'serialization_failure'; END $$";

TEST_F(ClientTest, QueryBindsParametersAndAppliesOptions) {
  const auto response = Connect().Query(
      pgkeel::Sql("SELECT $1::int8, $2::text[], $3, current_setting('app.tenant'), "
                  "current_setting('transaction_isolation'), "
                  "current_setting('transaction_read_only')",
                  9007199254740993, std::vector<std::optional<std::string>>{"a", std::nullopt},
                  pgkeel::Bytes("\xff")),
      {.read_only = true,
       .isolation = v1::ISOLATION_SERIALIZABLE,
       .settings = {{"app.tenant", "7"}}});
  ASSERT_TRUE(Succeeded(response));
  EXPECT_THAT(response->result().rows(0).values(),
              ElementsAre(Int(9007199254740993), Array({Text("a"), Null()}), Bytes("\xff"),
                          Text("7"), Text("serializable"), Text("on")));
}

TEST_F(ClientTest, AParameterHasTheTypeThatItIsGiven) {
  sql().Exec("CREATE TYPE mood AS ENUM ('calm')");
  const auto mood = static_cast<std::uint32_t>(sql().Number("SELECT 'mood'::regtype::oid"));
  const auto response = Connect().Query(
      pgkeel::Sql("SELECT $1, $2, $3, $4", "a", Typed("7", TypeOid::kInt2),
                  Typed(std::vector{1, 2}, TypeOid::kNumericArray), Typed("calm", TypeOid{mood})));
  ASSERT_TRUE(Succeeded(response));
  EXPECT_THAT(response->result().rows(0).values(),
              ElementsAre(Text("a"), Int(7), Array({Text("1"), Text("2")}), Text("calm")));
  EXPECT_EQ(response->result().columns(3).type_oid(), mood);
}

TEST_F(ClientTest, EveryKindOfCallCanBeDeferrable) {
  const Client client = Connect();
  const v1::Statement show = pgkeel::Sql("SELECT current_setting('transaction_deferrable')");
  for (const bool deferrable : {true, false}) {
    const CallOptions options{
        .read_only = true, .isolation = v1::ISOLATION_SERIALIZABLE, .deferrable = deferrable};
    const v1::Value expected = Text(deferrable ? "on" : "off");
    EXPECT_EQ(client.Query(show, options)->result().rows(0).values(0), expected);
    EXPECT_EQ(client.Batch({show}, options)->entries(0).result().rows(0).values(0), expected);
    EXPECT_EQ(client.Begin(options)->Execute(show)->rows(0).values(0), expected);
    EXPECT_EQ((*client.StreamQuery(show, options)->begin()).values(0), expected);
  }
}

TEST_F(ClientTest, ACommitsNoticesAreKeptWhetherItSucceedsOrFails) {
  sql().Exec(kWarnAtCommit);
  const Client client = Connect();
  Transaction good = *client.Begin();
  ASSERT_TRUE(Succeeded(good.Execute(pgkeel::Sql("INSERT INTO t VALUES (1), (2)"))));
  ASSERT_TRUE(Succeeded(good.Commit()));
  ASSERT_EQ(good.commit_notices().size(), 2);
  EXPECT_EQ(good.commit_notices()[0].message(), "checked 1");
  EXPECT_EQ(good.commit_notices()[1].message(), "checked 2");

  Transaction bad = *client.Begin();
  ASSERT_TRUE(Succeeded(bad.Execute(pgkeel::Sql("INSERT INTO t VALUES (0)"))));
  EXPECT_THAT(Describe(bad.Commit().failure()),
              testing::AllOf(HasSubstr("audit() line 3"), HasSubstr("(WARNING: checked 0)")));
  EXPECT_TRUE(bad.commit_notices().empty());
}

TEST_F(ClientTest, RunInTransactionGivesTheNoticesOfTheAttemptThatCommitted) {
  sql().Exec(kWarnAtCommit);
  const Client client = Connect();
  int id = -3;
  const auto insert = [&](Transaction& transaction) {
    return transaction.Execute(pgkeel::Sql("INSERT INTO t VALUES ($1)", id += 2));
  };
  std::vector<v1::Diagnostic> notices;
  ASSERT_TRUE(Succeeded(client.RunInTransaction(insert, {}, {}, notices)));
  ASSERT_EQ(notices.size(), 1);
  EXPECT_EQ(notices[0].message(), "checked 1");

  id = -2;
  EXPECT_EQ(client.RunInTransaction(insert, {}, {}, notices).failure().notices_size(), 1);
  EXPECT_TRUE(notices.empty());
}

TEST_F(ClientTest, TheServicesFailureArrivesWhole) {
  const v1::Failure failure =
      Connect().Query(pgkeel::Sql("INSERT INTO t VALUES (1), (1)")).failure();
  EXPECT_EQ(failure.code(), v1::FAILURE_CODE_QUERY_ERROR);
  EXPECT_EQ(failure.outcome(), v1::OUTCOME_ROLLED_BACK);
  EXPECT_EQ(failure.postgres().constraint(), "t_pkey");
}

TEST_F(ClientTest, ATimeoutIsExplainedByTheServiceBeforeTheDeadline) {
  const v1::Failure failure =
      Connect().Query(pgkeel::Sql("SELECT pg_sleep(60)"), {.timeout = 2500ms}).failure();
  EXPECT_EQ(failure.code(), v1::FAILURE_CODE_TIMEOUT);
  EXPECT_EQ(failure.outcome(), v1::OUTCOME_ROLLED_BACK) << Describe(failure);
}

TEST_F(ClientTest, AFrozenServiceEndsACallWithNoTimeoutButASlowStatementDoesNot) {
  const Client client({.address = Start().address(), .liveness_interval = 1s});
  EXPECT_TRUE(Succeeded(client.Query(pgkeel::Sql("SELECT pg_sleep(2.5)"))));
  auto call = std::async([&] { return client.Query(pgkeel::Sql("SELECT pg_sleep(9)")); });
  EXPECT_TRUE(Eventually([&] { return Running("pg_sleep(9)") == 1; }));
  server().Signal(SIGSTOP);
  EXPECT_EQ(call.wait_for(kPatience), std::future_status::ready);
  server().Signal(SIGCONT);
  const v1::Failure failure = call.get().failure();
  EXPECT_THAT(failure.message(), HasSubstr("stopped answering"));
  EXPECT_EQ(failure.outcome(), v1::OUTCOME_UNKNOWN);
  EXPECT_TRUE(Succeeded(client.Query(pgkeel::Sql("SELECT 1"))));
}

TEST_F(ClientTest, AFrozenReplicaEndsOnlyItsOwnCallsThoughOneTargetNamesBoth) {
  Server other({{"DATABASE_URL", Url()}});
  // Like a name with two addresses, this is one gRPC channel.
  const Client client(
      {.address = "ipv4:" + Start().address() + "," + other.address(), .liveness_interval = 1s});
  const auto begin_on = [&](const Server& replica) {
    std::optional<Transaction> transaction;
    EXPECT_TRUE(Eventually([&] {
      Transaction candidate = *client.Begin();
      EXPECT_TRUE(Succeeded(candidate.Execute(pgkeel::Sql("SELECT 1"))));
      if (replica.Stats().pool().active_connections() == 1) {
        transaction.emplace(std::move(candidate));
        return true;
      }
      candidate.Rollback();
      return false;
    }));
    return std::move(transaction).value();
  };
  Transaction healthy = begin_on(server());
  Transaction frozen = begin_on(other);

  other.Signal(SIGSTOP);
  // Long enough for a probe to each replica to run out.
  EXPECT_TRUE(Succeeded(healthy.Execute(pgkeel::Sql("SELECT pg_sleep(3.5)"))));
  auto call = std::async([&] { return frozen.Execute(pgkeel::Sql("SELECT 1")); });
  EXPECT_EQ(call.wait_for(kPatience), std::future_status::ready);
  other.Signal(SIGCONT);
  EXPECT_THAT(call.get().failure().message(), HasSubstr("stopped answering"));
}

TEST_F(ClientTest, ARestartBetweenCallsFailsNoCall) {
  const ReservedPort port;
  const std::string address = "127.0.0.1:" + std::to_string(port.number());
  const Client client({.address = address});
  for (int id = 0; id < 3; ++id) {
    Start({{"PGKEEL_LISTEN", address}});
    EXPECT_TRUE(Succeeded(client.Query(pgkeel::Sql("INSERT INTO t VALUES ($1)", id))));
  }
}

TEST_F(ClientTest, AStreamYieldsEveryRowInOrderAndThenItsSummary) {
  auto stream = Connect().StreamQuery(
      pgkeel::Sql("SELECT n, repeat('x', 100) FROM generate_series(1, $1::int) n", 100000));
  ASSERT_TRUE(Succeeded(stream));
  EXPECT_EQ(stream->columns().at(0).name(), "n");
  std::int64_t rows = 0;
  for (const v1::Row& row : *stream) ASSERT_EQ(row.values(0).int_value(), ++rows);
  EXPECT_EQ(rows, 100000);
  const auto summary = stream->Finish();
  ASSERT_TRUE(Succeeded(summary));
  EXPECT_EQ(summary->result().command_tag(), "SELECT 100000");
  EXPECT_EQ(stream->Next(), nullptr);
}

TEST_F(ClientTest, AStreamGivesTheTrueErrorAfterRows) {
  auto stream = Connect().StreamQuery(
      pgkeel::Sql("SELECT 1 / (50000 - n), repeat('x', 100) FROM generate_series(1, 50000) n"));
  ASSERT_TRUE(Succeeded(stream));
  EXPECT_GT(std::ranges::distance(*stream), 0);
  EXPECT_EQ(stream->Finish().failure().postgres().sqlstate(), "22012");
}

TEST_F(ClientTest, ASilentStreamReportsProgress) {
  std::vector<std::chrono::nanoseconds> reports;
  auto stream = Connect().StreamQuery(pgkeel::Sql("SELECT pg_sleep(2)"), {},
                                      [&](auto elapsed) { reports.push_back(elapsed); });
  ASSERT_TRUE(Succeeded(stream));
  EXPECT_TRUE(Succeeded(stream->Finish()));
  ASSERT_FALSE(reports.empty());
  EXPECT_GE(reports.front(), 900ms);
}

TEST_F(ClientTest, DestroyingAStreamStopsItsStatement) {
  const Client client = Connect();
  {
    auto stream = client.StreamQuery(pgkeel::Sql("SELECT generate_series(1, 10000000000)"));
    ASSERT_TRUE(Succeeded(stream));
    EXPECT_NE(stream->Next(), nullptr);
  }
  EXPECT_TRUE(Eventually([&] { return Running("generate_series") == 0; }));
  EXPECT_TRUE(PoolIsIdle());
}

TEST_F(ClientTest, ABatchIsAtomicUnlessItIsIndependent) {
  const Client client = Connect();
  std::vector<v1::Statement> inserts;
  for (const int id : {1, 1, 2}) inserts.push_back(pgkeel::Sql("INSERT INTO t VALUES ($1)", id));
  EXPECT_EQ(client.Batch(inserts).failure().statement_index(), 1);
  EXPECT_EQ(Rows(), 0);
  const auto response = client.IndependentBatch(inserts);
  ASSERT_TRUE(Succeeded(response));
  EXPECT_TRUE(response->entries(1).has_failure());
  EXPECT_EQ(Rows(), 2);
}

TEST_F(ClientTest, ATransactionRecoversThroughASavepointAndCommits) {
  Transaction transaction = *Connect().Begin();
  EXPECT_TRUE(Succeeded(transaction.Execute(pgkeel::Sql("INSERT INTO t VALUES (1)"))));
  EXPECT_TRUE(Succeeded(transaction.Execute(pgkeel::Sql("SAVEPOINT s"))));
  EXPECT_FALSE(transaction.Execute(pgkeel::Sql("INSERT INTO t VALUES (1)")).ok());
  EXPECT_TRUE(Succeeded(transaction.Execute(pgkeel::Sql("ROLLBACK TO s"))));
  EXPECT_EQ(Rows(), 0);
  EXPECT_TRUE(Succeeded(transaction.Commit()));
  EXPECT_EQ(Rows(), 1);
  EXPECT_EQ(transaction.Execute(pgkeel::Sql("SELECT 1")).failure().code(),
            v1::FAILURE_CODE_INVALID_REQUEST);
}

TEST_F(ClientTest, ATransactionThatIsDroppedRolledBackOrAbortedKeepsNothing) {
  const Client client = Connect();
  const auto begin_and_insert = [&] {
    Transaction transaction = *client.Begin();
    EXPECT_TRUE(Succeeded(transaction.Execute(pgkeel::Sql("INSERT INTO t VALUES (1)"))));
    return transaction;
  };
  begin_and_insert();
  Transaction rolled_back = begin_and_insert();
  rolled_back.Rollback();
  EXPECT_FALSE(rolled_back.Commit().ok());
  Transaction aborted = begin_and_insert();
  EXPECT_FALSE(aborted.Execute(pgkeel::Sql("SELECT 1 / 0")).ok());
  EXPECT_EQ(aborted.Commit().failure().outcome(), v1::OUTCOME_ROLLED_BACK);
  EXPECT_TRUE(PoolIsIdle());
  EXPECT_EQ(Rows(), 0);
}

TEST_F(ClientTest, ATransactionThatTheServiceEndedSaysWhyAtItsNextStep) {
  const Client client({.address = Start({{"PGKEEL_TRANSACTION_IDLE_TIMEOUT", "1"}}).address()});
  Transaction transaction = *client.Begin();
  EXPECT_TRUE(Succeeded(transaction.Execute(pgkeel::Sql("INSERT INTO t VALUES (1)"))));
  EXPECT_TRUE(PoolIsIdle());
  const v1::Failure failure = transaction.Commit().failure();
  EXPECT_EQ(failure.code(), v1::FAILURE_CODE_TIMEOUT);
  EXPECT_EQ(failure.outcome(), v1::OUTCOME_ROLLED_BACK);
}

TEST_F(ClientTest, ConcurrentSerializableIncrementsAllCount) {
  sql().Exec("INSERT INTO t VALUES (1)");
  const Client client = Connect();
  const auto increment = [](Transaction& transaction) -> Expected<v1::Result> {
    auto read = transaction.Execute(pgkeel::Sql("SELECT n FROM t"));
    if (!read.ok()) return read;
    return transaction.Execute(
        pgkeel::Sql("UPDATE t SET n = $1", read->rows(0).values(0).int_value() + 1));
  };
  std::vector<std::future<void>> workers(4);
  for (std::future<void>& worker : workers) {
    worker = std::async([&] {
      for (int i = 0; i < 20; ++i) {
        EXPECT_TRUE(Succeeded(
            client.RunInTransaction(increment, {.isolation = v1::ISOLATION_SERIALIZABLE})));
      }
    });
  }
  for (std::future<void>& worker : workers) worker.get();
  EXPECT_EQ(sql().Number("SELECT n FROM t"), 80);
}

TEST_F(ClientTest, ADeadlockAtCommitIsRerun) {
  sql().Exec(
      "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS"
      "  $$ BEGIN RAISE 'deadlock' USING ERRCODE = 'deadlock_detected'; END $$;"
      "CREATE CONSTRAINT TRIGGER refuse AFTER INSERT ON t INITIALLY DEFERRED"
      "  FOR EACH ROW WHEN (NEW.id < 3) EXECUTE FUNCTION refuse()");
  int attempts = 0;
  const Expected<int> result = Connect().RunInTransaction([&](Transaction& transaction) {
    EXPECT_TRUE(
        Succeeded(transaction.Execute(pgkeel::Sql("INSERT INTO t VALUES ($1)", ++attempts))));
    return Expected<int>(attempts);
  });
  ASSERT_TRUE(Succeeded(result));
  EXPECT_EQ(*result, 3);
  EXPECT_EQ(Rows(), 1);
}

TEST_F(ClientTest, AConflictThatTheBodyOverlookedIsRerunUpToTheLimit) {
  int attempts = 0;
  const Expected<void> result = Connect().RunInTransaction(
      [&](Transaction& transaction) -> Expected<void> {
        ++attempts;
        EXPECT_TRUE(IsConflict(transaction.Execute(pgkeel::Sql(kRaiseConflict)).failure()));
        return {};
      },
      {}, {.max_attempts = 3});
  EXPECT_EQ(result.failure().outcome(), v1::OUTCOME_ROLLED_BACK);
  EXPECT_EQ(attempts, 3);
}

TEST_F(ClientTest, RerunsEndWithTheTimeout) {
  int attempts = 0;
  const auto result = Connect().RunInTransaction(
      [&](Transaction& transaction) {
        ++attempts;
        return transaction.Execute(pgkeel::Sql(kRaiseConflict));
      },
      {.timeout = 2s}, {.max_attempts = 1000000});
  EXPECT_FALSE(result.ok());
  EXPECT_GT(attempts, 1);
  EXPECT_LT(attempts, 100);
}

TEST_F(ClientTest, AnyOtherFailureRollsBackWithoutARerun) {
  int attempts = 0;
  const auto result = Connect().RunInTransaction([&](Transaction& transaction) {
    ++attempts;
    EXPECT_TRUE(Succeeded(transaction.Execute(pgkeel::Sql("INSERT INTO t VALUES (1)"))));
    return transaction.Execute(pgkeel::Sql("LISTEN x"));
  });
  EXPECT_EQ(result.failure().outcome(), v1::OUTCOME_ROLLED_BACK);
  EXPECT_EQ(attempts, 1);
  EXPECT_EQ(Rows(), 0);
}

TEST_F(ClientTest, ACommitWhoseReplyIsLostIsUnknownAndNotRerun) {
  const Client client({.address = StartThroughProxy().address()});
  int attempts = 0;
  const auto result = client.RunInTransaction([&](Transaction& transaction) {
    auto inserted = transaction.Execute(pgkeel::Sql("INSERT INTO t VALUES ($1)", ++attempts));
    proxy().Arm({.direction = Direction::kToClient, .type = 'C', .containing = "COMMIT"});
    return inserted;
  });
  EXPECT_EQ(result.failure().outcome(), v1::OUTCOME_UNKNOWN);
  EXPECT_EQ(attempts, 1);
}

TEST_F(ClientTest, HealthStatsAndResetPoolAnswer) {
  const Client client = Connect();
  EXPECT_EQ(client.Health()->state(), v1::LIFECYCLE_STATE_HEALTHY);
  EXPECT_TRUE(PoolIsIdle());
  EXPECT_GT(client.ResetPool()->replaced(), 0);
  EXPECT_TRUE(Eventually([&] { return client.Stats()->pool_resets() == 1; }));
}

}  // namespace
}  // namespace pgkeel::test
