#include "server/writes/spool/disk.h"

#include <algorithm>
#include <utility>

namespace pgkeel {
namespace {

// Jobs whose callers have given up still wait in memory for a disk that hangs.
constexpr int kMaxJobsInFlight = 50'000;
constexpr std::size_t kMaxBytesInFlight = std::size_t{128} << 20;

template <typename Access>
absl::Status StatusOf(const Access& access) {
  try {
    access();
    return absl::OkStatus();
  } catch (const DiskError& error) {
    return error.kind() == DiskError::Kind::kFull ? absl::ResourceExhaustedError(error.what())
                                                  : absl::UnknownError(error.what());
  }
}

}  // namespace

Disk::Disk(Loop& loop, std::unique_ptr<SpoolFolder> folder,
           std::function<void(const StoreTotals&)> changed)
    : loop_(loop),
      folder_(std::move(folder)),
      changed_(std::move(changed)),
      thread_([this](const std::stop_token& stop) { Serve(stop); }) {}

void Disk::Submit(Work work, std::size_t bytes, std::function<void(absl::Status)> done) {
  bytes_in_flight_ += bytes;
  ++jobs_in_flight_;
  const std::lock_guard lock(mutex_);
  queue_.push_back({.work = std::move(work), .bytes = bytes, .done = std::move(done)});
  arrived_.notify_one();
}

Task<absl::Status> Disk::Await(Call& call, TimePoint deadline, Work work, std::size_t bytes) {
  if (jobs_in_flight_ >= kMaxJobsInFlight || (bytes > 0 && bytes_in_flight_ >= kMaxBytesInFlight)) {
    co_return absl::ResourceExhaustedError("the disk is too far behind");
  }
  struct Waiting {
    Call* call;
    std::optional<absl::Status> status;
  };
  const auto waiting = std::make_shared<Waiting>(Waiting{.call = &call});
  Submit(std::move(work), bytes, [waiting](absl::Status status) {
    waiting->status = std::move(status);
    if (waiting->call != nullptr) waiting->call->wakeup().Notify();
  });
  while (!waiting->status) {
    deadline = std::min(deadline, call.answer_by());
    if (Clock::now() >= deadline) break;
    co_await call.wakeup().WaitUntil(deadline);
  }
  waiting->call = nullptr;
  co_return waiting->status.value_or(
      absl::DeadlineExceededError("the disk did not answer in time"));
}

Task<absl::StatusOr<std::uint64_t>> Disk::RunForEach(
    Call& call, TimePoint deadline, std::vector<std::int64_t> ids,
    std::function<bool(Store&, std::int64_t)> work) {
  std::uint64_t total = 0;
  std::span<const std::int64_t> rest = ids;
  for (std::size_t size = rest.size(); !rest.empty();) {
    size = std::min(size, rest.size());
    std::function<std::uint64_t(Store&)> some =
        [work, chosen = std::vector(rest.begin(), rest.first(size).end())](Store& store) {
          return std::ranges::count_if(chosen, [&](std::int64_t id) { return work(store, id); });
        };
    const absl::StatusOr<std::uint64_t> count = co_await Run(call, deadline, std::move(some));
    if (count.ok()) {
      total += *count;
      rest = rest.subspan(size);
      size *= 2;
    } else if (absl::IsResourceExhausted(count.status()) && size > 1) {
      size = std::max<std::size_t>(size / 4, 1);
    } else {
      co_return count.status();
    }
  }
  co_return total;
}

void Disk::Serve(const std::stop_token& stop) {
  while (true) {
    std::vector<Job> jobs;
    {
      std::unique_lock lock(mutex_);
      if (!arrived_.wait(lock, stop, [this] { return !queue_.empty(); })) return;
      jobs.swap(queue_);
    }
    std::optional<StoreTotals> totals;
    const absl::Status together = Commit(jobs, totals);
    for (Job& job : jobs) job.status = together;
    const bool full = absl::IsResourceExhausted(together);
    if (full) CommitOnFullDisk(jobs, totals);
    if (full || (totals && totals->backlog == 0))
      StatusOf([this] { folder_->RestoreRoom(); }).IgnoreError();
    loop_.Post([this, jobs = std::move(jobs), totals] { Deliver(jobs, totals); });
  }
}

// The reads and deletions must still get through, or the disk would stay full.
void Disk::CommitOnFullDisk(std::span<Job> jobs, std::optional<StoreTotals>& totals) {
  for (Job& job : jobs) {
    // Should this fail, so will the job, with a better reason.
    StatusOf([this] { folder_->MakeRoom(); }).IgnoreError();
    job.status = Commit({&job, 1}, totals);
  }
}

absl::Status Disk::Commit(std::span<Job> jobs, std::optional<StoreTotals>& totals) {
  return StatusOf([&] {
    Store& store = folder_->store();
    store.Rollback();  // what an earlier failure left open
    store.Begin();
    for (const Job& job : jobs) job.work(store);
    const StoreTotals after = store.Totals();
    folder_->KeepRoom();
    store.Commit();
    folder_->NoteLastId(after.last_id);
    totals = after;
  });
}

void Disk::Deliver(const std::vector<Job>& jobs, const std::optional<StoreTotals>& totals) {
  for (const Job& job : jobs) bytes_in_flight_ -= job.bytes;
  jobs_in_flight_ -= static_cast<int>(jobs.size());
  if (totals) changed_(*totals);
  for (const Job& job : jobs) {
    if (job.done) job.done(job.status);
  }
}

}  // namespace pgkeel
