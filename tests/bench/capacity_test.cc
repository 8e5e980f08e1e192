// Memory and rates at sizes too large for the test suites. Run it on an idle machine.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <atomic>
#include <iostream>
#include <list>
#include <string>
#include <thread>

#include "tests/support/keyed_calls.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using Capacity = ServerTest;

double Seconds(const Stopwatch& watch) {
  return std::chrono::duration<double>(watch.Elapsed()).count();
}

TEST_F(Capacity, FiveGigabytesToASlowReader) {
  Stream stream(Start(), "SELECT repeat('x', 1000000) FROM generate_series(1, 5000)", 10min);
  const Stopwatch watch;
  while (stream.Next()) std::this_thread::sleep_for(5ms);
  ASSERT_THAT(stream.Finish(), Succeeds());
  ASSERT_EQ(stream.rows(), 5000);

  const std::size_t peak = server().process().PeakResidentBytes();
  std::cout << "5 GB in " << Seconds(watch) << " s; peak " << peak / kMiB << " MiB\n";
  EXPECT_LT(peak, 128 * kMiB);
}

TEST_F(Capacity, SpoolBacklog) {
  constexpr int kWriters = 32;
  UseOwnCluster({{"fsync", "on"}, {"synchronous_commit", "on"}, {"full_page_writes", "on"}});
  std::vector<std::size_t> peaks;
  for (const int entries : {10'000, 100'000}) {
    sql().Exec(
        "DROP TABLE IF EXISTS t, pgkeel_ledger; CREATE TABLE t (n int PRIMARY KEY, body text)");
    const TempDir folder;
    Start({{"PGKEEL_SPOOL_DIR", folder.path()}});
    cluster().Stop();
    std::atomic<int> next = 0;
    const auto write = [&] {
      for (int n = ++next; n <= entries; n = ++next) {
        const Answer answer =
            Query(server(), Bufferable(std::to_string(n), "INSERT INTO t VALUES ($1, $2)",
                                       {Int(n), Text(std::string(100, 'x'))}));
        ASSERT_EQ(answer.response.info().write_state(), v1::WRITE_STATE_BUFFERED) << answer;
      }
    };
    const Stopwatch buffering;
    std::list<std::jthread> writers;
    for (int i = 0; i < kWriters; ++i) writers.emplace_back(write);
    writers.clear();
    const double buffer_rate = entries / Seconds(buffering);

    cluster().Start();
    ASSERT_TRUE(Eventually([&] { return server().Stats().spool().total_replayed() > 0; }));
    const Stopwatch replaying;
    ASSERT_TRUE(Eventually([&] { return server().Stats().spool().backlog() == 0; }, 30min));
    const double replay_rate = entries / Seconds(replaying);
    ASSERT_EQ(sql().Number("SELECT count(*) FROM t"), entries);

    peaks.push_back(server().process().PeakResidentBytes());
    std::cout << entries << " writes: buffered " << buffer_rate << "/s, replayed " << replay_rate
              << "/s; peak " << peaks.back() / kMiB << " MiB\n";
  }
  EXPECT_LT(peaks[1], peaks[0] + 8 * kMiB);
}

}  // namespace
}  // namespace pgkeel::test
