// Multiplex when its server or its caller goes away, and when the caller asks for too much.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <cmath>
#include <csignal>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "tests/faults/memory_test.h"
#include "tests/support/multiplex_stream.h"
#include "tests/support/paths.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

class MultiplexFaultsTest : public ServerTest {
 protected:
  static constexpr const char* kHeldInsert =
      "INSERT INTO t SELECT 1 FROM pg_advisory_xact_lock_shared(1)";

  void SetUp() override { sql().Exec("CREATE TABLE t (n int); SELECT pg_advisory_lock(1)"); }

  std::uint64_t StartHeld(MultiplexStream& stream) {
    v1::QueryRequest request = Request(kHeldInsert);
    Set(request.mutable_options()->mutable_timeout(), 30s);
    const std::uint64_t id = stream.Start(request);
    EXPECT_TRUE(Eventually([&] { return Running("xact_lock") == 1; }));
    return id;
  }
  void Release() { sql().Exec("SELECT pg_advisory_unlock(1)"); }
  std::int64_t Stored() { return sql().Number("SELECT count(*) FROM t"); }

  void ExpectAnOrderlyClose(MultiplexStream& stream, std::uint64_t held) {
    ASSERT_TRUE(stream.AwaitClosing());
    const MultiplexedAnswer later = stream.Run(Request("INSERT INTO t VALUES (2)"));
    EXPECT_THAT(later, FailsWith(kShuttingDown, kNotExecuted));
    EXPECT_TRUE(later.failure.reopen_session());
    Release();
    EXPECT_EQ(stream.Await(held).Text(), "INSERT 0 1");
    EXPECT_THAT(stream.Finish(), FailsWith(kShuttingDown, kNotExecuted));
    EXPECT_TRUE(stream.Finish().failure.reopen_session());
    EXPECT_EQ(Stored(), 1);
  }
};

TEST_F(MultiplexFaultsTest, ADrainFinishesTheCallsInFlightAndRefusesLaterOnes) {
  MultiplexStream stream(Start());
  const std::uint64_t held = StartHeld(stream);

  server().Signal(SIGTERM);

  ExpectAnOrderlyClose(stream, held);
  EXPECT_EQ(server().Wait(), 0);
}

TEST_F(MultiplexFaultsTest, AnOldConnectionFinishesTheCallsInFlightAndRefusesLaterOnes) {
  Start({{"PGKEEL_MAX_CONNECTION_AGE", "1s"}});
  const StreamOptions how{.channel = server().NewChannel()};
  MultiplexStream stream(server(), how);

  ExpectAnOrderlyClose(stream, StartHeld(stream));

  EXPECT_EQ(MultiplexStream(server(), how).Run(Request("SELECT 1")).Text(), "1");
}

TEST_F(MultiplexFaultsTest, CallsThatOutlastTheDrainGetTheirTrueOutcomes) {
  MultiplexStream stream(Start(
      {{"PGKEEL_SHUTDOWN_TIMEOUT", "200ms"}, {"POOL_MIN_SIZE", "1"}, {"POOL_MAX_SIZE", "1"}}));
  const std::uint64_t running = StartHeld(stream);
  const std::uint64_t waiting = stream.Start(Request("INSERT INTO t VALUES (2)"));
  ASSERT_TRUE(Eventually([&] { return server().Health().pool().waiting_requests() == 1; }));

  server().Signal(SIGTERM);

  EXPECT_THAT(stream.Await(running), FailsWith(kShuttingDown, kRolledBack));
  EXPECT_THAT(stream.Await(waiting), FailsWith(kShuttingDown, kNotExecuted));
  EXPECT_EQ(stream.Finish().failure.code(), kShuttingDown);
  EXPECT_TRUE(server().Wait());
  Release();
  EXPECT_TRUE(Eventually([&] { return Backends() == 0; }));
  EXPECT_EQ(Stored(), 0);
}

TEST_F(MultiplexFaultsTest, AnIdleStreamDoesNotDelayShutdown) {
  MultiplexStream stream(Start({{"PGKEEL_SHUTDOWN_TIMEOUT", "10m"}}));
  ASSERT_THAT(stream.Run(Request("SELECT 1")), Succeeds());

  server().Signal(SIGTERM);

  EXPECT_EQ(server().Wait(), 0);
  EXPECT_THAT(stream.Finish(), FailsWith(kShuttingDown, kNotExecuted));
  EXPECT_TRUE(stream.closing());
}

TEST_F(MultiplexFaultsTest, TheCallsOfADeadCallerAreStoppedWhetherTheyRunOrWait) {
  Start({{"POOL_MIN_SIZE", "2"}, {"POOL_MAX_SIZE", "2"}});
  Process caller({DoomedCaller(), server().address(), "Multiplex", kHeldInsert});
  ASSERT_TRUE(Eventually([&] {
    return Running("xact_lock") == 2 && server().Health().pool().waiting_requests() == 1;
  }));

  caller.Signal(SIGKILL);

  EXPECT_TRUE(Eventually([&] {
    const v1::PoolStats pool = server().Stats().pool();
    return pool.active_connections() == 0 && pool.waiting_requests() == 0 &&
           Running("xact_lock") == 0;
  }));
  Release();
  EXPECT_EQ(Query(server(), "SELECT count(*) FROM t").Text(), "0");
}

// The bystander is another caller than the one that misbehaves.
class MultiplexMemoryTest : public MemoryTest {
 protected:
  static constexpr std::size_t kPeakMiB = 160;

  void BeginWithTwoCallers(Variables settings = {}) {
    settings.insert({{"PGKEEL_TOKENS_FILE", folder_.Write("tokens", "shop:s3cret\nhog:gr33dy\n")},
                     {"PGKEEL_MEMORY_BUDGET", "64MiB"},
                     {"PGKEEL_MAX_REQUEST_BYTES", "4MiB"}});
    Start(settings);
    bystander_.emplace(server(), "s3cret");
  }

  StreamOptions Hog() { return {.token = "gr33dy", .channel = NarrowChannel(server())}; }
};

TEST_F(MultiplexMemoryTest, ACallerThatStopsReadingStaysWithinTheBudget) {
  constexpr int kCalls = 200;
  BeginWithTwoCallers();
  MultiplexStream stream(server(), Hog());
  v1::MultiplexRequest message;
  for (int id = 0; id < kCalls; ++id) AddCall(message, id, Request("SELECT repeat('x', 1000000)"));

  stream.Send(message);

  // Until it has stopped making answers.
  double before = 0;
  ASSERT_TRUE(Eventually([&] {
    std::this_thread::sleep_for(300ms);
    const double now = Reserved();
    return now > kMiB && std::abs(now - std::exchange(before, now)) < kMiB / 2.0;
  }));
  EXPECT_LE(Reserved(), 64 * kMiB);
  int answered = 0;
  for (int id = 0; id < kCalls; ++id) {
    const MultiplexedAnswer answer = stream.Await(id);
    ASSERT_FALSE(answer.ended) << answer;
    ASSERT_TRUE(answer.ok() ? answer.Text().size() == 1'000'000
                            : answer.failure.code() == kPoolExhausted)
        << answer;
    answered += answer.ok() ? 1 : 0;
  }
  EXPECT_GT(answered, 0);
  EXPECT_THAT(stream.Close(), Succeeds());
  ExpectUnharmed(kPeakMiB);
}

TEST_F(MultiplexMemoryTest, EveryCallOfAFloodIsAnsweredOrRefused) {
  constexpr int kMessages = 4;
  constexpr int kCallsInEach = 5000;
  // Without a cap, any one caller may fill the queue.
  BeginWithTwoCallers({{"PGKEEL_MAX_CONNECTIONS_PER_CALLER", "8"}});
  MultiplexStream stream(server(), Hog());
  const std::jthread sender([&] {
    for (int first = 0; first < kMessages * kCallsInEach; first += kCallsInEach) {
      v1::MultiplexRequest message;
      for (int id = first; id < first + kCallsInEach; ++id)
        AddCall(message, id, Request("SELECT $1::int", {Int(id)}));
      stream.Send(message);
    }
  });

  int refused = 0;
  int wrong = 0;
  for (int id = 0; id < kMessages * kCallsInEach; ++id) {
    const MultiplexedAnswer answer = stream.Await(id);
    if (!answer.ended && answer.failure.code() == kPoolExhausted &&
        answer.failure.outcome() == kNotExecuted) {
      ++refused;
    } else if (answer.Text() != std::to_string(id) && wrong++ == 0) {
      ADD_FAILURE() << answer;
    }
  }

  EXPECT_GT(refused, 0);
  EXPECT_LT(refused, kMessages * kCallsInEach);
  EXPECT_LT(stream.messages(), kMessages * kCallsInEach);
  ExpectUnharmed(kPeakMiB);
}

TEST_F(MultiplexMemoryTest, LargeCallsPastTheBudgetAreRefusedUnexecuted) {
  sql().Exec("CREATE TABLE t (n int); SELECT pg_advisory_lock(1)");
  BeginWithTwoCallers();
  MultiplexStream stream(server(), Hog());
  const v1::QueryRequest large =
      Request("INSERT INTO t SELECT length($1) FROM pg_advisory_xact_lock_shared(1)",
              {Text(std::string(3 * kMiB, 'x'))});
  std::vector<std::uint64_t> ids(80);
  std::jthread sender([&] {
    for (std::uint64_t& id : ids) id = stream.Start(large);
  });

  EXPECT_TRUE(Eventually([&] { return Refusals() > 0; }));
  EXPECT_LE(Reserved(), 64 * kMiB);
  sql().Exec("SELECT pg_advisory_unlock(1)");
  sender.join();

  int committed = 0;
  for (const std::uint64_t id : ids) {
    const MultiplexedAnswer answer = stream.Await(id);
    committed += answer.ok() ? 1 : 0;
    EXPECT_THAT(answer, testing::AnyOf(Succeeds(), FailsWith(kPoolExhausted, kNotExecuted)));
  }
  EXPECT_GT(committed, 0);
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t"), committed);
  ExpectUnharmed(kPeakMiB);
}

}  // namespace
}  // namespace pgkeel::test
