#include "server/writes/spool/spool.h"

#include <fmt/core.h>

#include <utility>

#include "server/postgres/connect/connection_string.h"
#include "server/writes/ledger/ledger.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

enum class Stored : std::uint8_t { kAdded, kAlreadyThere, kKeyReused, kFull };

Stored StoreEntry(Store& store, const SpoolEntry& entry, std::uint64_t max_bytes) {
  const std::optional<SpoolEntry> earlier = store.Find(entry.caller, entry.key);
  if (earlier && earlier->hash != entry.hash) return Stored::kKeyReused;
  if (earlier && !earlier->failure) return Stored::kAlreadyThere;
  if (earlier) {
    store.Erase(earlier->id);  // its caller is giving a dead letter another try
  } else if (store.Bytes() + entry.Size() > max_bytes) {
    return Stored::kFull;
  }
  store.Insert(entry);
  return Stored::kAdded;
}

Failure Unavailable(const std::string& why, std::string suggestion) {
  return Transient(v1::FAILURE_CODE_SPOOL_UNAVAILABLE, "The spool cannot be used: " + why + ".",
                   std::move(suggestion), 1s);
}

}  // namespace

Failure DiskFailure(const absl::Status& status) {
  Failure failure = Unavailable(std::string(status.message()),
                                "Try again later, and check the volume under PGKEEL_SPOOL_DIR.");
  // A commit that failed or is late may yet turn out to be on the disk.
  if (!absl::IsResourceExhausted(status)) failure.set_outcome(v1::OUTCOME_UNKNOWN);
  return failure;
}

absl::StatusOr<std::unique_ptr<Spool>> Spool::Open(Loop& loop, const Config& config,
                                                   SharedStats& stats, Log& log) {
  auto folder = SpoolFolder::Open(config.writes.spool_dir);
  if (!folder.ok()) return folder.status();
  if (const auto& report = (*folder)->damage_report()) log.Error("spool_damaged", *report);
  const int damaged = (*folder)->CountSetAside();
  stats.Update([&](Snapshot& snapshot) {
    snapshot.spool = {
        .enabled = true, .max_bytes = config.writes.spool_max_bytes, .damaged = damaged};
  });
  try {
    Binding binding = (*folder)->store().ReadBinding();
    const StoreTotals totals = (*folder)->store().Totals();
    log.Info("spool_opened", "Opened the spool",
             {{"backlog", totals.backlog}, {"dead_letters", totals.dead_letters}});
    return std::unique_ptr<Spool>(
        new Spool(loop, config, stats, log, *std::move(folder), std::move(binding), totals));
  } catch (const DiskError& error) {
    return absl::UnavailableError(fmt::format("Cannot read the spool: {}.", error.what()));
  }
}

Spool::Spool(Loop& loop, const Config& config, SharedStats& stats, Log& log,
             std::unique_ptr<SpoolFolder> folder, Binding binding, const StoreTotals& totals)
    : config_(config),
      stats_(stats),
      log_(log),
      target_(ConnectionString(config).target()),
      binding_(std::move(binding)),
      totals_(totals),
      disk_(loop, std::move(folder), [this](const StoreTotals& now) {
        if (now.bytes < totals_.bytes) append_problem_.clear();  // there is room again
        totals_ = now;
        Changed();
      }) {
  Changed();
}

Task<std::optional<Failure>> Spool::Append(Call& call, TimePoint deadline, SpoolEntry entry) {
  if (!Belongs()) {
    co_return Unavailable(Mismatch(), "Point DATABASE_URL back, or run `pgkeel spool adopt`.");
  }
  const std::size_t bytes = entry.Size();
  // The binding goes with every write, so that no write is ever on disk under an older one.
  std::function<Stored(Store&)> work = [entry = std::move(entry), binding = binding_,
                                        limit = config_.writes.spool_max_bytes](Store& store) {
    store.Bind(binding);
    return StoreEntry(store, entry, limit);
  };
  absl::StatusOr<Stored> stored = co_await disk_.Run(call, deadline, std::move(work), bytes);
  if (stored.ok() && *stored == Stored::kKeyReused) co_return KeyReused();
  if (stored.ok() && *stored == Stored::kFull) {
    stored = absl::ResourceExhaustedError(fmt::format(
        "it is full, at PGKEEL_SPOOL_MAX_BYTES ({} bytes)", config_.writes.spool_max_bytes));
  }
  append_problem_ = std::string(stored.status().message());
  if (stored.ok() && *stored == Stored::kAdded) {
    stats_.Update([](Snapshot& snapshot) { ++snapshot.spool.buffered; });
  }
  Publish();
  if (stored.ok()) co_return std::nullopt;
  log_.Error("spool_failed", "Cannot buffer a write: " + append_problem_);
  co_return DiskFailure(stored.status());
}

void Spool::Observe(const std::string& identity) {
  seen_ = identity;
  Changed();
}

bool Spool::Belongs() const {
  if (!seen_.empty() && !binding_.identity.empty()) return seen_ == binding_.identity;
  return binding_.target == target_;
}

Task<std::optional<Failure>> Spool::Adopt(Call& call, TimePoint deadline) {
  const Binding binding{.target = target_, .identity = seen_};
  std::function<bool(Store&)> work = [binding](Store& store) {
    store.Bind(binding);
    return true;
  };
  const absl::StatusOr<bool> bound = co_await disk_.Run(call, deadline, std::move(work));
  if (!bound.ok()) co_return DiskFailure(bound.status());
  log_.Warn("spool_adopted",
            fmt::format("The spool for {} now belongs to {}", binding_.target, target_));
  binding_ = binding;
  Changed();
  co_return std::nullopt;
}

void Spool::SetReplayProblem(std::string problem) {
  if (problem == replay_problem_) return;
  replay_problem_ = std::move(problem);
  Publish();
}

void Spool::SetWaitingLogins(int count, std::string why, bool only_those) {
  stats_.Update([&](Snapshot& snapshot) {
    snapshot.spool.waiting_logins = count;
    if (std::exchange(snapshot.spool.only_those, only_those))
      snapshot.spool.moved_at = Clock::now();
  });
  if (std::exchange(login_problem_, why) != why) Publish();
}

void Spool::Changed() {
  const bool empty = totals_.bytes == 0 && disk_.bytes_in_flight() == 0;
  Binding wanted{.target = target_, .identity = seen_};
  if (seen_.empty() && binding_.target == target_) wanted.identity = binding_.identity;
  if ((empty || Belongs()) && wanted != binding_) {
    binding_ = wanted;
    disk_.Submit([wanted](Store& store) { store.Bind(wanted); });
  }
  if (!std::exchange(mismatch_logged_, !Belongs()) && mismatch_logged_) {
    log_.Error("spool_wrong_database",
               "Nothing is buffered or replayed, because " + Mismatch() +
                   ". Point DATABASE_URL back, or run `pgkeel spool adopt`.");
  }
  Publish();
  if (on_change_) on_change_();
}

std::string Spool::Mismatch() const {
  const auto describe = [](const std::string& target, const std::string& identity) {
    return ClipUtf8(target, 150) + (identity.empty() ? "" : " (" + ClipUtf8(identity, 90) + ")");
  };
  return fmt::format("the spool was made for the database {}, and this is {}",
                     describe(binding_.target, binding_.identity), describe(target_, seen_));
}

void Spool::Publish() {
  const bool belongs = Belongs();
  std::string problem = append_problem_.empty() ? replay_problem_ : append_problem_;
  if (problem.empty()) problem = login_problem_;
  if (!belongs) problem = Mismatch();
  stats_.Update([&](Snapshot& snapshot) {
    SpoolFigures& spool = snapshot.spool;
    spool.backlog = totals_.backlog;
    spool.dead_letters = totals_.dead_letters;
    spool.bytes = totals_.bytes;
    if (std::exchange(spool.oldest, totals_.oldest) != totals_.oldest)
      spool.moved_at = Clock::now();
    spool.wrong_database = !belongs;
    spool.problem = problem;
    spool.replay_problem = belongs ? replay_problem_ : problem;
  });
}

}  // namespace pgkeel
