// No acknowledged write is lost or doubled, whatever is killed. PGKEEL_TEST_KILLS lengthens it.
#include <gmock/gmock.h>
#include <grpcpp/grpcpp.h>
#include <gtest/gtest.h>

#include <atomic>
#include <csignal>
#include <cstdlib>
#include <iostream>
#include <list>
#include <random>
#include <string>
#include <thread>

#include "tests/support/keyed_calls.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

constexpr int kWriters = 8;

using CrashTest = ServerTest;

TEST_F(CrashTest, EveryAcknowledgedWriteIsPresentOnceAndInItsWritersOrder) {
  const char* asked = std::getenv("PGKEEL_TEST_KILLS");  // NOLINT(concurrency-mt-unsafe)
  const int kills = asked == nullptr ? 8 : std::stoi(asked);
  UseOwnCluster();
  sql().Exec("CREATE TABLE t (position bigserial, writer int, n int)");
  const TempDir folder;
  const ReservedPort port;
  const Variables settings = {{"PGKEEL_SPOOL_DIR", folder.path()},
                              {"PGKEEL_LISTEN", "127.0.0.1:" + std::to_string(port.number())},
                              {"PGKEEL_REQUIRE_DATABASE_AT_START", "false"}};
  grpc::ChannelArguments eager;
  eager.SetInt("grpc.testing.fixed_reconnect_backoff_ms", 100);
  const auto stub = v1::DatabaseService::NewStub(grpc::CreateCustomChannel(
      Start(settings).address(), grpc::InsecureChannelCredentials(), eager));

  std::atomic<bool> over = false;
  std::atomic<int> buffered = 0;
  std::vector<int> acknowledged(kWriters);
  // Each repeats a write until it is acknowledged, and only then goes on to the next.
  const auto write = [&](int writer) {
    for (int& n = acknowledged[writer]; !over;) {
      const v1::QueryRequest request =
          Bufferable(std::to_string(writer) + "/" + std::to_string(n + 1),
                     "INSERT INTO t (writer, n) VALUES ($1, $2)", {Int(writer), Int(n + 1)});
      grpc::ClientContext context;
      SetDeadline(context, 5s);
      v1::QueryResponse response;
      if (stub->Query(&context, request, &response).ok()) ++n;
      if (response.info().write_state() == v1::WRITE_STATE_BUFFERED) ++buffered;
      std::this_thread::sleep_for(3ms);
    }
  };
  int kills_in_replay = 0;
  {
    std::list<std::jthread> writers;
    const std::shared_ptr<void> stop(nullptr, [&](void*) { over = true; });
    for (int writer = 0; writer < kWriters; ++writer) writers.emplace_back(write, writer);
    std::mt19937 random(1);
    const auto kill = [&] {
      std::this_thread::sleep_for(std::chrono::milliseconds(random() % 20));
      server().Signal(SIGKILL);
      server().Wait();
      Start(settings);
    };
    for (int round = 0; round < kills / 2; ++round) {
      std::this_thread::sleep_for(std::chrono::milliseconds(150 + random() % 200));
      cluster().Stop(StopMode::kImmediate);
      const int before = buffered;
      ASSERT_TRUE(Eventually([&] { return buffered > before + 300; }));
      kill();
      cluster().Start();
      ASSERT_TRUE(Eventually([&] { return server().Stats().spool().total_replayed() > 0; }));
      kills_in_replay += server().Stats().spool().backlog() > 0 ? 1 : 0;
      kill();
      if (random() % 2 == 0) {
        ASSERT_TRUE(Eventually([&] { return server().Stats().spool().backlog() == 0; }, 1min));
      }
    }
  }

  ASSERT_TRUE(Eventually([&] { return server().Stats().spool().backlog() == 0; }, 2min));
  EXPECT_EQ(server().Stats().spool().dead_letters(), 0U);
  EXPECT_EQ(server().Stats().spool().damaged_spools(), 0U);
  EXPECT_GT(kills_in_replay, 0);
  std::vector<int> last(kWriters);
  const auto rows = sql().Rows("SELECT writer, n FROM t ORDER BY position");
  for (const auto& row : rows)
    ASSERT_EQ(std::stoi(row[1]), ++last[std::stoi(row[0])]) << "writer " << row[0];
  for (int writer = 0; writer < kWriters; ++writer) {
    // Its last write may have landed without the acknowledgement.
    EXPECT_THAT(last[writer] - acknowledged[writer], testing::AnyOf(0, 1));
  }
  std::cout << kills << " kills, " << kills_in_replay << " during replay; " << rows.size()
            << " writes, " << buffered << " buffered\n";
}

}  // namespace
}  // namespace pgkeel::test
