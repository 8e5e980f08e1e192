// The thread that does the spool's I/O, so that the loop never waits for the disk. Jobs run in
// order, and those that are waiting share one transaction and so one sync.
#ifndef PGKEEL_SERVER_WRITES_SPOOL_DISK_H_
#define PGKEEL_SERVER_WRITES_SPOOL_DISK_H_

#include <condition_variable>
#include <cstddef>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <thread>
#include <vector>

#include "absl/status/statusor.h"
#include "server/context/call.h"
#include "server/writes/spool/folder.h"

namespace pgkeel {

class Disk {
 public:
  // It runs on the disk's thread, perhaps more than once, and perhaps after its caller has given
  // up.
  using Work = std::function<void(Store&)>;

  // `changed` runs on the loop after each commit, before the jobs in it are told.
  Disk(Loop& loop, std::unique_ptr<SpoolFolder> folder,
       std::function<void(const StoreTotals&)> changed);

  // `bytes` is what the job will add to the spool. An error is ResourceExhausted if the job
  // certainly left no trace.
  void Submit(Work work, std::size_t bytes = 0, std::function<void(absl::Status)> done = nullptr);

  // What `work` returned, once that is synced. DeadlineExceeded if the disk is too slow.
  template <typename T>
  Task<absl::StatusOr<T>> Run(Call& call, TimePoint deadline, std::function<T(Store&)> work,
                              std::size_t bytes = 0) {
    const auto result = std::make_shared<std::optional<T>>();
    Work keep = [result, work = std::move(work)](Store& store) { *result = work(store); };
    const absl::Status status = co_await Await(call, deadline, std::move(keep), bytes);
    if (!status.ok()) co_return status;
    co_return std::move(**result);  // NOLINT(bugprone-unchecked-optional-access)
  }

  // Runs `work` for each id, and returns how often it said true. That is one transaction if the
  // disk has the room, and otherwise as many as it takes.
  Task<absl::StatusOr<std::uint64_t>> RunForEach(Call& call, TimePoint deadline,
                                                 std::vector<std::int64_t> ids,
                                                 std::function<bool(Store&, std::int64_t)> work);

  std::size_t bytes_in_flight() const { return bytes_in_flight_; }
  int jobs_in_flight() const { return jobs_in_flight_; }

 private:
  struct Job {
    Work work;
    std::size_t bytes;
    std::function<void(absl::Status)> done;
    absl::Status status;
  };

  Task<absl::Status> Await(Call& call, TimePoint deadline, Work work, std::size_t bytes);
  void Serve(const std::stop_token& stop);
  void CommitOnFullDisk(std::span<Job> jobs, std::optional<StoreTotals>& totals);
  absl::Status Commit(std::span<Job> jobs, std::optional<StoreTotals>& totals);
  void Deliver(const std::vector<Job>& jobs, const std::optional<StoreTotals>& totals);

  Loop& loop_;
  std::unique_ptr<SpoolFolder> folder_;
  std::function<void(const StoreTotals&)> changed_;
  std::size_t bytes_in_flight_ = 0;
  int jobs_in_flight_ = 0;

  std::mutex mutex_;
  std::condition_variable_any arrived_;
  std::vector<Job> queue_;
  std::jthread thread_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_SPOOL_DISK_H_
