// Mixed calls, cancels and restarts of the database, for as long as scripts/soak asks.
#include <absl/strings/str_format.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <cstdlib>
#include <iostream>
#include <list>
#include <thread>
#include <vector>

#include "tests/soak/caller.h"
#include "tests/support/admin_calls.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

constexpr int kCallers = 24;
constexpr int kPeriods = 12;
constexpr int kSecondsBetweenFaults = 15;

// What the server held during a part of the run, sampled each second.
struct Period {
  double MedianMiB() const {
    std::vector<std::size_t> sorted = resident;
    std::ranges::sort(sorted);
    return static_cast<double>(sorted.at(sorted.size() / 2)) / kMiB;
  }

  std::vector<std::size_t> resident;
  int most_descriptors = 0;
  int most_backends = 0;
};

class Soak : public ServerTest {
 protected:
  void Disturb(int turn) {
    if (turn % 5 == 0) {
      sql().Exec(
          "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = "
          "'pgkeel'");
    } else if (turn % 5 == 2) {
      grpc::ClientContext context;
      SetDeadline(context, kPatience);
      v1::ResetPoolResponse response;
      EXPECT_TRUE(server().admin().ResetPool(&context, {}, &response).ok());
    } else if (turn % 5 == 4) {
      // A pinned session can make the pause fail, and then no restart is planned.
      if (!Pause(server(), 5s).ok()) return;
      ++pauses_;
      Restart(StopMode::kFast, 0ms);
      EXPECT_TRUE(Resume(server()).ok());
    } else {
      Restart(turn % 5 == 1 ? StopMode::kFast : StopMode::kImmediate, turn / 5 % 5 * 500ms);
    }
  }

  void Restart(StopMode mode, std::chrono::milliseconds absence) {
    cluster().Stop(mode);
    std::this_thread::sleep_for(absence);
    cluster().Start();
  }

  Period Watch(std::chrono::nanoseconds length) {
    Period period;
    for (const Stopwatch watch;
         period.resident.empty() || (watch.Elapsed() < length && !HasFailure());) {
      std::this_thread::sleep_for(1s);
      period.resident.push_back(server().process().ResidentBytes());
      period.most_descriptors =
          std::max(period.most_descriptors, server().process().OpenDescriptors());
      period.most_backends = std::max(period.most_backends, Backends());
      if (++seconds_ % kSecondsBetweenFaults == 0) Disturb(seconds_ / kSecondsBetweenFaults);
    }
    return period;
  }

  // Those that are left once nothing is going on, other than the two of each pooled connection.
  int DescriptorsAtRest() {
    int descriptors = 0;
    EXPECT_TRUE(Eventually(
        [&] {
          const v1::StatsResponse stats = server().Stats();
          const v1::PoolStats& pool = stats.pool();
          std::this_thread::sleep_for(1s);
          descriptors =
              server().process().OpenDescriptors() - 2 * static_cast<int>(pool.total_connections());
          return server().Health().state() == v1::LIFECYCLE_STATE_HEALTHY &&
                 stats.spool().backlog() == 0 && pool.active_connections() == 0 &&
                 pool.total_acquisitions() == pool.total_releases() &&
                 std::cmp_equal(Backends(), pool.total_connections());
        },
        2min));
    return descriptors;
  }

  int seconds_ = 0;
  int pauses_ = 0;
};

TEST_F(Soak, MemoryDescriptorsAndBackendsStayFlat) {
  const char* asked = std::getenv("PGKEEL_TEST_SOAK_MINUTES");  // NOLINT(concurrency-mt-unsafe)
  const std::chrono::seconds length =
      std::chrono::minutes(asked == nullptr ? 60 : std::stoi(asked));
  UseOwnCluster({{"autovacuum", "on"}});
  sql().Exec(kSoakSchema);
  const TempDir spool;
  Start({{"PGKEEL_SPOOL_DIR", spool.path()},
         {"PGKEEL_KEY_RETENTION", "5m"},
         // gRPC itself may fail a call that crosses a GOAWAY, and then there is no Failure.
         {"PGKEEL_MAX_CONNECTION_AGE", "0"},
         {"PGKEEL_POSTGRES_LISTEN", "127.0.0.1:0"}});
  ASSERT_THAT(Query(server(), "SELECT 1"), Succeeds());
  const int descriptors_before = DescriptorsAtRest();

  std::list<SoakCaller> callers;
  std::list<std::jthread> threads;
  for (int i = 0; i < kCallers; ++i) {
    threads.emplace_back([&caller = callers.emplace_back(server(), database(), i)](
                             const std::stop_token& stop) { caller.Run(stop); });
  }
  std::vector<Period> periods;
  std::cout << "minute  median MiB  most descriptors  most backends\n";
  for (int i = 1; i <= kPeriods && !HasFailure(); ++i) {
    const Period& period = periods.emplace_back(Watch(length / kPeriods));
    std::cout << absl::StrFormat("%6.1f%12.1f%18d%15d\n",
                                 static_cast<double>(i * length.count()) / kPeriods / 60,
                                 period.MedianMiB(), period.most_descriptors, period.most_backends)
              << std::flush;
    // A backend that was closed takes a moment to leave, beside its replacement.
    EXPECT_LE(period.most_backends, 20);
  }
  threads.clear();
  ASSERT_FALSE(HasFailure());

  const int descriptors_after = DescriptorsAtRest();
  std::map<std::string, std::int64_t> endings;
  std::int64_t payments = 0;
  for (const SoakCaller& caller : callers) {
    for (const auto& [ending, count] : caller.endings()) endings[ending] += count;
    payments += caller.payments();
  }
  for (const auto& [ending, count] : endings) std::cout << ending << ": " << count << '\n';
  const v1::SpoolStats buffered = server().Stats().spool();
  std::cout << "faults: " << seconds_ / kSecondsBetweenFaults << "\ncompleted pauses: " << pauses_
            << "\nkeyed writes: " << payments << ", buffered: " << buffered.total_buffered()
            << "\ndescriptors at rest: " << descriptors_before << " before, " << descriptors_after
            << " after\npeak MiB: " << server().process().PeakResidentBytes() / kMiB << '\n';

  // The first third fills the caches and the allocator's arenas.
  EXPECT_LE(periods.back().MedianMiB(), periods.at(kPeriods / 3).MedianMiB() + 8);
  EXPECT_EQ(descriptors_after, descriptors_before);
  EXPECT_EQ(buffered.dead_letters(), 0U);
  EXPECT_EQ(sql().Number("SELECT count(*) FROM payments"), payments);
  EXPECT_EQ(sql().Number("SELECT count(DISTINCT (caller, n)) FROM payments"), payments);
  EXPECT_EQ(sql().Number("SELECT sum(stock) FROM items"), 1'000'000);
}

}  // namespace
}  // namespace pgkeel::test
