// Several real replicas behind one round-robin client.
#include <gtest/gtest.h>

#include <array>
#include <atomic>
#include <csignal>
#include <cstdint>
#include <memory>
#include <stop_token>
#include <string>
#include <thread>
#include <vector>

#include "pgkeel/client.h"
#include "tests/support/loopback.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

constexpr int kReplicas = 3;
constexpr int kWriters = 6;

// The parameter is the signal that ends each replica.
class ScaleOutTest : public ServerTest, public testing::WithParamInterface<int> {
 protected:
  ScaleOutTest() {
    // No unique index: a write that is applied twice must show.
    sql().Exec("CREATE TABLE writes (writer int, number int)");
    for (int i = 0; i < kReplicas; ++i) StartReplica(i);
  }

  std::string Address(int replica) const {
    return "127.0.0.1:" + std::to_string(ports_.at(replica).number());
  }

  void Restart(int replica) {
    replicas_.at(replica)->Signal(GetParam());
    EXPECT_EQ(replicas_.at(replica)->Wait(), GetParam() == SIGTERM ? 0 : 128 + GetParam());
    StartReplica(replica);
  }

  bool TakesCalls(int replica) const {
    return Eventually([&] {
      v1::StatsResponse stats = *Client({.address = Address(replica)}).Stats();
      return (*stats.mutable_calls())["ok"] >= 50;
    });
  }

  // Mixes keyed queries, keyed batches and reads until it is stopped.
  void Write(const Client& client, int writer, const std::stop_token& stop) {
    for (int number = 0; !stop.stop_requested(); ++number) {
      const v1::Statement insert =
          pgkeel::Sql("INSERT INTO writes SELECT $1, $2 FROM pg_sleep(0.002)", writer, number);
      const CallOptions options{.timeout = 30s};
      if (number % 2 == 0) {
        const auto response = client.Query(insert, options);
        ASSERT_TRUE(response.ok()) << Describe(response.failure());
      } else {
        const auto response = client.Batch({insert, pgkeel::Sql("SELECT 1")}, options);
        ASSERT_TRUE(response.ok()) << Describe(response.failure());
      }
      ++acknowledged_;
      const auto read = client.Query(pgkeel::Sql("SELECT 1"), {.timeout = 30s, .read_only = true});
      ASSERT_TRUE(read.ok()) << Describe(read.failure());
    }
  }

  std::int64_t acknowledged() const { return acknowledged_; }

 private:
  void StartReplica(int replica) {
    replicas_.at(replica).reset();
    replicas_.at(replica) = std::make_unique<Server>(
        Variables{{"DATABASE_URL", Url()}, {"PGKEEL_LISTEN", Address(replica)}});
  }

  std::array<ReservedPort, kReplicas> ports_;
  std::array<std::unique_ptr<Server>, kReplicas> replicas_;
  std::atomic<std::int64_t> acknowledged_ = 0;
};

TEST_P(ScaleOutTest, ARollingRestartUnderLoadFailsNoCallAndLosesOrDoublesNoWrite) {
  const Client client(
      {.address = Address(0) + "," + Address(1) + "," + Address(2), .generate_keys = true});
  {
    std::vector<std::jthread> writers;
    for (int writer = 0; writer < kWriters; ++writer) {
      writers.emplace_back(
          [&, writer](const std::stop_token& stop) { Write(client, writer, stop); });
    }
    for (int replica = 0; replica < kReplicas; ++replica) {
      ASSERT_TRUE(TakesCalls(replica));
      Restart(replica);
      ASSERT_TRUE(TakesCalls(replica)) << "the client did not come back to replica " << replica;
    }
  }
  EXPECT_EQ(sql().Number("SELECT count(*) FROM writes"), acknowledged());
  EXPECT_EQ(sql().Number("SELECT count(DISTINCT (writer, number)) FROM writes"), acknowledged());
}

INSTANTIATE_TEST_SUITE_P(Signals, ScaleOutTest, testing::Values(SIGTERM, SIGKILL),
                         [](const auto& signal) {
                           return signal.param == SIGTERM ? "Stopped" : "Killed";
                         });

}  // namespace
}  // namespace pgkeel::test
