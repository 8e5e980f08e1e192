// The bounds on what waits for a disk that has stopped.
#include "server/writes/spool/disk.h"

#include <gtest/gtest.h>

#include <functional>
#include <future>

#include "tests/support/temp_dir.h"

namespace pgkeel {
namespace {

struct Backlog {
  int admitted = 0;
  int ran = 0;
  absl::Status refusal;
  absl::Status read_meanwhile;
  absl::Status afterwards;
};

// Stops the disk, and offers it jobs of `bytes` from callers who give up at once, until one is
// refused or `most` are waiting. Then lets the disk go on.
Task<> Overfill(Loop& loop, Disk& disk, std::size_t bytes, int most, Backlog& backlog) {
  std::promise<void> gate;
  disk.Submit([opened = gate.get_future().share()](Store&) { opened.wait(); });
  Call call(loop, Origin(), Clock::now(), std::nullopt);
  const std::function<bool(Store&)> count = [&backlog](Store&) { return ++backlog.ran > 0; };
  const std::function<bool(Store&)> nothing = [](Store&) { return true; };
  for (; backlog.admitted < most; ++backlog.admitted) {
    const absl::StatusOr<bool> answer = co_await disk.Run(call, Clock::now(), count, bytes);
    backlog.refusal = answer.status();
    if (!absl::IsDeadlineExceeded(backlog.refusal)) break;
    co_await loop.Yield();
  }
  const absl::StatusOr<bool> read = co_await disk.Run(call, Clock::now(), nothing);
  backlog.read_meanwhile = read.status();

  gate.set_value();
  while (disk.jobs_in_flight() > 0) co_await call.Sleep(Clock::now() + 5ms);
  const absl::StatusOr<bool> later = co_await disk.Run(call, Clock::now() + 1min, nothing, bytes);
  backlog.afterwards = later.status();
}

Backlog BacklogOfAStoppedDisk(std::size_t bytes, int most) {
  const test::TempDir folder;
  Loop loop;
  Backlog backlog;
  Disk disk(loop, SpoolFolder::Open(folder.path()).value(), [](const StoreTotals&) {});
  loop.Run(Overfill(loop, disk, bytes, most, backlog));
  return backlog;
}

TEST(DiskTest, FiftyThousandJobsMayWaitAndARefusedOneNeverRuns) {
  const Backlog backlog = BacklogOfAStoppedDisk(/*bytes=*/0, /*most=*/60'000);

  EXPECT_EQ(backlog.admitted, 49'999);  // behind the one that hangs
  EXPECT_TRUE(absl::IsResourceExhausted(backlog.refusal)) << backlog.refusal;
  EXPECT_EQ(backlog.ran, backlog.admitted);
  EXPECT_TRUE(backlog.afterwards.ok()) << backlog.afterwards;
}

TEST(DiskTest, WritesOf128MiBMayWaitAndReadsAreStillTaken) {
  const Backlog backlog = BacklogOfAStoppedDisk(/*bytes=*/std::size_t{1} << 20, /*most=*/1000);

  EXPECT_EQ(backlog.admitted, 128);
  EXPECT_TRUE(absl::IsResourceExhausted(backlog.refusal)) << backlog.refusal;
  EXPECT_TRUE(absl::IsDeadlineExceeded(backlog.read_meanwhile)) << backlog.read_meanwhile;
  EXPECT_EQ(backlog.ran, backlog.admitted);
  EXPECT_TRUE(backlog.afterwards.ok()) << backlog.afterwards;
}

}  // namespace
}  // namespace pgkeel
