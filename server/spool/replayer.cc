#include "server/spool/replayer.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>
#include <vector>

#include "text/duration.h"

namespace pgkeel {
namespace {

using Obstacle = Applied::Obstacle;

constexpr int kPageEntries = 256;
constexpr std::size_t kPageBytes = std::size_t{1} << 20;
constexpr Duration kRetryDelay = 1s;
// A write that times out, deadlocks or loses its connection this many times running is given up
// on, so that it cannot block the rest for ever. An outage costs no strikes.
constexpr int kMaxStrikes = 10;
constexpr Duration kStrikeDelay = 100ms;

constexpr std::size_t kMaxGroupSize = 128;
constexpr std::size_t kMaxGroupStatements = 1000;
// A group holds its first write's locks until its last has run.
constexpr Duration kGroupTimeout = 2s;
constexpr std::size_t kMaxPenalty = 4096;
constexpr std::size_t kGroupFailed = SIZE_MAX;

struct Page {
  std::vector<SpoolEntry> entries;
  std::int64_t last_id = 0;
};

Applied Rejected(Failure failure, v1::Outcome outcome) {
  failure.set_outcome(outcome);
  return {.failure = std::move(failure), .obstacle = Obstacle::kRejected};
}

// PostgreSQL's own words may quote a parameter.
std::string Summary(const Failure& failure) {
  if (!failure.has_postgres()) return failure.message();
  return fmt::format("{} (SQLSTATE {}). {}", Name(failure.code()), failure.postgres().sqlstate(),
                     failure.suggestion());
}

}  // namespace

Replayer::Replayer(Loop& loop, const Config& config, Engine& engine, Ledger& ledger, Spool& spool,
                   SharedStats& stats, Log& log)
    : config_(config),
      engine_(engine),
      ledger_(ledger),
      spool_(spool),
      stats_(stats),
      log_(log),
      call_(loop, {.rpc = Rpc::kBatch, .request_id = "replay", .own = true}, Clock::now(),
            std::nullopt),
      cursor_(spool.totals().backlog == 0 ? spool.totals().last_id : 0) {
  spool_.OnChange([this] { call_.wakeup().Notify(); });
}

bool Replayer::HasBacklog() const {
  return spool_.totals().last_id > cursor_ || spool_.disk().bytes_in_flight() > 0;
}

Task<> Replayer::Run() {
  while (!call_.interruption()) {
    if (spool_.totals().last_id <= cursor_ || spool_.ReplayTarget().empty()) {
      held_up_ = spool_.ReplayTarget().empty();
      WakePaced(UINT64_MAX);
      const bool unerased = !held_up_ && spool_.totals().backlog > 0;
      if (unerased && spool_.disk().jobs_in_flight() == 0) EraseUpTo(cursor_);
      co_await call_.wakeup().WaitUntil(unerased ? Clock::now() + kRetryDelay : kNever);
      continue;
    }
    std::function<Page(Store&)> read = [after = cursor_](Store& store) {
      return Page{store.Page(Store::Which::kBacklog, after, kPageEntries, kPageBytes),
                  store.LastId()};
    };
    const absl::StatusOr<Page> page = co_await spool_.disk().Run(call_, kNever, std::move(read));
    if (!page.ok()) {
      co_await HoldUp(DiskFailure(page.status()).message(), kRetryDelay);
      continue;
    }
    if (page->entries.empty()) cursor_ = page->last_id;
    for (std::size_t i = 0;
         i < page->entries.size() && !call_.interruption() && spool_.Belongs();) {
      const std::span<const SpoolEntry> rest = std::span(page->entries).subspan(i);
      const std::size_t settled = co_await SettleSome(rest);
      for (const SpoolEntry& entry : rest.first(settled)) Advance(entry.id);
      i += settled;
    }
  }
  held_up_ = true;
  WakePaced(UINT64_MAX);
}

bool Replayer::HasExpired(const SpoolEntry& entry) const {
  return WallNow() - entry.buffered_at > config_.writes.key_retention;
}

// Groups double while they are quick, and start again from one after any trouble. So the work that
// is thrown away stays in proportion to the work that is kept.
Task<std::size_t> Replayer::SettleSome(std::span<const SpoolEntry> entries) {
  const TimePoint start = Clock::now();
  const std::size_t asked = std::exchange(group_size_, 1);
  const std::size_t size = std::min(asked, entries.size());
  std::size_t settled = 0;
  if (size > 1) settled = co_await SettleTogether(entries.first(size));
  const bool group_failed = settled == kGroupFailed;
  if (group_failed)
    singles_owed_ = next_penalty_ = std::clamp(2 * next_penalty_, size, kMaxPenalty);
  if (settled > 0 && !group_failed) {
    next_penalty_ = 0;
  } else {
    const bool done = co_await Settle(entries.front());
    settled = done ? 1 : 0;
    singles_owed_ -= std::min(singles_owed_, settled);
  }
  if (settled > 0 && singles_owed_ == 0) {
    const bool quick = Clock::now() - start < kGroupTimeout / 8;
    group_size_ = quick ? std::min(2 * asked, kMaxGroupSize) : std::max<std::size_t>(size / 2, 1);
  }
  co_return settled;
}

// Zero if the first can share with no other.
Task<std::size_t> Replayer::SettleTogether(std::span<const SpoolEntry> entries) {
  std::vector<v1::BatchRequest> requests(entries.size());
  std::vector<KeyedWrite> writes;
  for (std::size_t statements = 0;
       writes.size() < entries.size() && statements < kMaxGroupStatements;) {
    const SpoolEntry& entry = entries[writes.size()];
    v1::BatchRequest& request = requests[writes.size()];
    if (!entry.intact || HasExpired(entry) || !request.ParseFromString(entry.request)) break;
    Fallible<KeyedWrite> write = co_await PlanWrite(engine_, call_, request, /*is_batch=*/true);
    if (!write.ok()) break;
    write->setup.caller = entry.caller;
    if (!MayShareTransaction(writes.empty() ? *write : writes.front(), *write)) break;
    statements += write->statements.size();
    writes.push_back(std::move(*write));
  }
  const std::string database = spool_.ReplayTarget();
  if (writes.size() < 2 || database.empty()) co_return 0;
  const BudgetRequest time{.start = Clock::now(), .timeout = kGroupTimeout};
  const Budget budget(config_.time, time);
  const bool applied = co_await ledger_.ApplyTogether(call_, budget, writes, database);
  if (!applied) co_return kGroupFailed;
  EraseUpTo(entries[writes.size() - 1].id);
  stats_.Update([&](Snapshot& snapshot) { snapshot.spool.replayed += writes.size(); });
  co_return writes.size();
}

Task<bool> Replayer::Settle(const SpoolEntry& entry) {
  Applied applied = co_await Apply(entry);
  if (!applied.failure) {
    EraseUpTo(entry.id);
    stats_.Update([](Snapshot& snapshot) { ++snapshot.spool.replayed; });
    co_return true;
  }
  if (call_.interruption()) co_return false;
  Failure& failure = *applied.failure;
  const bool its_own =
      applied.obstacle == Obstacle::kRejected || applied.obstacle == Obstacle::kLost;
  if (its_own && (!failure.retryable() || ++strikes_ >= kMaxStrikes)) {
    co_return co_await Bury(entry, std::move(failure));
  }
  co_await HoldUp(Summary(failure), its_own ? kStrikeDelay * strikes_ : kRetryDelay);
  co_return false;
}

Task<Applied> Replayer::Apply(const SpoolEntry& entry) {
  v1::BatchRequest request;
  if (!entry.intact || !request.ParseFromString(entry.request)) {
    co_return Rejected(
        Permanent(v1::FAILURE_CODE_SPOOL_UNAVAILABLE, "The write is damaged on disk.",
                  "Have its caller send it again, and check the volume."),
        v1::OUTCOME_UNKNOWN);
  }
  if (HasExpired(entry)) {
    co_return Rejected(
        Permanent(v1::FAILURE_CODE_TIMEOUT,
                  fmt::format("The write waited for longer than PGKEEL_KEY_RETENTION ({}), so the "
                              "ledger can no longer say whether it was applied.",
                              FormatDuration(config_.writes.key_retention)),
                  "Check the data, and then drop it or retry it even though it has expired."),
        v1::OUTCOME_UNKNOWN);
  }
  Fallible<KeyedWrite> write = co_await PlanWrite(engine_, call_, request, /*is_batch=*/true);
  if (!write.ok()) co_return Rejected(std::move(write.failure()), v1::OUTCOME_NOT_EXECUTED);
  write->setup.caller = entry.caller;
  const Budget budget = Budget::Longest(config_.time, Clock::now());
  const WriteTerms terms{.patient = false, .database = spool_.ReplayTarget()};
  if (terms.database.empty()) {  // planning may have let another database turn up
    co_return Applied{.failure = DiskFailure(absl::UnavailableError("it is for another database"))};
  }
  co_return co_await ledger_.Apply(call_, budget, *write, terms);
}

Task<bool> Replayer::Bury(const SpoolEntry& entry, Failure failure) {
  failure.mutable_duration();
  // Waited for, or after a crash the write could succeed behind those that came later.
  std::function<bool(Store&)> bury = [id = entry.id,
                                      why = failure.SerializeAsString()](Store& store) {
    store.Bury(id, why);
    return true;
  };
  const absl::StatusOr<bool> buried = co_await spool_.disk().Run(call_, kNever, std::move(bury));
  if (!buried.ok()) {
    co_await HoldUp(DiskFailure(buried.status()).message(), kRetryDelay);
    co_return false;
  }
  log_.Error("dead_letter",
             fmt::format("Write {} is a dead letter: {}", entry.id, Summary(failure)),
             {{"id", entry.id}, {"caller", entry.caller}, {"code", Name(failure.code())}});
  co_return true;
}

// Not waited for. Should it fail, as on a full disk, the next makes up for it, and after a crash
// the ledger knows the keys.
void Replayer::EraseUpTo(std::int64_t id) {
  spool_.disk().Submit([id](Store& store) { store.EraseBacklog(id); });
}

void Replayer::Advance(std::int64_t id) {
  cursor_ = id;
  strikes_ = 0;
  held_up_ = false;
  spool_.SetReplayProblem("");
  WakePaced(++settled_);
}

Task<> Replayer::HoldUp(std::string problem, Duration delay) {
  if (call_.interruption()) co_return;
  log_.Warn("replay_held_up", "Replay is waiting: " + problem);
  spool_.SetReplayProblem(std::move(problem));
  held_up_ = true;
  WakePaced(UINT64_MAX);
  co_await call_.Sleep(Clock::now() + delay);
}

Task<> Replayer::Pace(Call& call, TimePoint deadline) {
  // Two writes leave for each that joins.
  const std::uint64_t ticket = last_ticket_ = std::max(last_ticket_, settled_) + 2;
  paced_.emplace(ticket, &call);
  while (!held_up_ && settled_ < ticket && spool_.totals().last_id > cursor_ &&
         !call.interruption() && Clock::now() < deadline) {
    co_await call.wakeup().WaitUntil(deadline);
  }
  paced_.erase(ticket);
  if (paced_.empty()) last_ticket_ = 0;
}

void Replayer::WakePaced(std::uint64_t up_to) {
  for (const auto& [ticket, call] : paced_) {
    if (ticket > up_to) break;
    call->wakeup().Notify();
  }
}

}  // namespace pgkeel
