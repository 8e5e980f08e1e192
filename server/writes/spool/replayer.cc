#include "server/writes/spool/replayer.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>
#include <vector>

#include "server/writes/spool/dead_letters.h"
#include "text/duration.h"

namespace pgkeel {
namespace {

using FailureKind = Applied::FailureKind;

constexpr int kPageEntries = 256;
constexpr std::size_t kPageBytes = std::size_t{1} << 20;
constexpr Duration kRetryDelay = 1s;
// A write that fails this many times running, in a way that could pass, is given up on, so that it
// cannot block the rest for ever. What would fail any write, such as an outage, costs no strikes.
constexpr int kMaxStrikes = 10;
constexpr Duration kStrikeDelay = 100ms;

// What looks like the server's trouble may yet be one write's own: a trigger can raise any error,
// and a write's settings can lock it out of the ledger. But a full disk may still take a small
// write, and a busy pool or a held key says nothing of the write that waited.
bool MayBeItsOwn(const Failure& failure) {
  return failure.code() != v1::FAILURE_CODE_POOL_EXHAUSTED &&
         failure.code() != v1::FAILURE_CODE_TIMEOUT &&
         failure.code() != v1::FAILURE_CODE_SPOOL_UNAVAILABLE &&
         failure.postgres().sqlstate() != "53100";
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

bool Replayer::HasBacklog(const std::string& login) const {
  return waiting_logins_.contains(login) || spool_.totals().last_id > cursor_ ||
         spool_.disk().bytes_in_flight() > 0;
}

Task<> Replayer::Run() {
  while (!call_.interruption()) {
    // Replay goes on without this, since the ledger knows the keys.
    absl::Status erased;
    if (!unerased_.empty()) erased = co_await CatchUpOnErasing();
    if (Clock::now() >= retry_logins_at_) co_await RetryWaitingLogins();
    PublishWaitingLogins(spool_.totals().last_id <= cursor_ && erased.ok());
    if (spool_.totals().last_id > cursor_ && !spool_.ReplayTarget().empty()) {
      const absl::StatusOr<Page> page = co_await NextPage();
      if (!page.ok()) {
        co_await HoldUp(DiskFailure(page.status()).message(), kRetryDelay);
        continue;
      }
      if (page->entries.empty()) cursor_ = page->last_id;
      co_await SettlePage(page->entries);
    } else if (!erased.ok()) {
      co_await HoldUp(DiskFailure(erased).message(), kRetryDelay);
    } else if (unerased_.empty() && !call_.interruption()) {
      spool_.SetReplayProblem("");
      held_up_ = spool_.ReplayTarget().empty();
      WakePaced(UINT64_MAX);
      co_await call_.wakeup().WaitUntil(retry_logins_at_);
    }
  }
  held_up_ = true;
  WakePaced(UINT64_MAX);
}

// The page after it is read meanwhile, or replay would wait for this one to be erased. Nothing but
// replay changes a write that is in the backlog.
Task<absl::StatusOr<Replayer::Page>> Replayer::NextPage() {
  const auto read = [](Store& store, std::int64_t after) {
    return Page{.after = after,
                .entries = store.Page(Store::Which::kBacklog, after, kPageEntries, kPageBytes),
                .last_id = store.LastId()};
  };
  absl::StatusOr<Page> page;
  if (read_ahead_ && read_ahead_->after == cursor_) {
    page = *std::move(read_ahead_);
  } else {
    std::function<Page(Store&)> work = [read, after = cursor_](Store& store) {
      return read(store, after);
    };
    page = co_await spool_.disk().Run(call_, kNever, std::move(work));
  }
  read_ahead_.reset();
  if (!page.ok() || page->entries.empty() || page->entries.back().id >= page->last_id)
    co_return page;
  const auto next = std::make_shared<Page>();
  spool_.disk().Submit(
      [read, next, after = page->entries.back().id](Store& store) { *next = read(store, after); },
      0,
      [this, next](const absl::Status& status) {
        if (status.ok()) read_ahead_ = std::move(*next);
      });
  co_return page;
}

Task<> Replayer::SettlePage(std::span<const SpoolEntry> entries) {
  std::vector<v1::BatchRequest> requests(entries.size());
  // For the entries from `first_planned` on, as far as they may run together.
  std::vector<KeyedWrite> planned;
  std::size_t first_planned = 0;
  for (std::size_t i = 0; i < entries.size() && !call_.interruption() && spool_.Belongs();) {
    if (waiting_logins_.contains(entries[i].login)) {
      cursor_ = entries[i++].id;
      continue;
    }
    if (!alone_ && i >= first_planned + planned.size()) {
      planned.clear();
      first_planned = i;
      for (std::size_t next = i; next < entries.size() && MayShareRun(entries[i], entries[next]);
           ++next) {
        Fallible<KeyedWrite> write = co_await Plan(entries[next], requests[next]);
        if (!write.ok() || !MayJoinRun(*write)) break;
        planned.push_back(std::move(*write));
      }
    }
    const std::span<const SpoolEntry> rest = entries.subspan(i);
    std::size_t settled = 0;
    if (alone_ || i + 1 >= first_planned + planned.size()) {
      settled = co_await SettleAlone(rest.front());
    } else {
      settled = co_await SettleRun(rest, std::span(planned).subspan(i - first_planned));
    }
    for (const SpoolEntry& entry : rest.first(settled)) Advance(entry.id);
    i += settled;
  }
}

bool Replayer::MayShareRun(const SpoolEntry& first, const SpoolEntry& next) const {
  return first.login == next.login && config_.callers.For(first.caller)->max_timeout ==
                                          config_.callers.For(next.caller)->max_timeout;
}

bool Replayer::HasExpired(const SpoolEntry& entry) const {
  return WallNow() - entry.buffered_at > config_.writes.key_retention;
}

Task<Fallible<KeyedWrite>> Replayer::Plan(const SpoolEntry& entry, v1::BatchRequest& request) {
  std::optional<Failure> unusable;
  if (!entry.intact || !request.ParseFromString(entry.request)) {
    unusable = Permanent(v1::FAILURE_CODE_SPOOL_UNAVAILABLE, "The write is damaged on disk.",
                         "Have its caller send it again, and check the volume.");
  } else if (HasExpired(entry)) {
    unusable =
        Permanent(v1::FAILURE_CODE_TIMEOUT,
                  fmt::format("The write waited for longer than PGKEEL_KEY_RETENTION ({}), so the "
                              "ledger can no longer say whether it was applied.",
                              FormatDuration(config_.writes.key_retention)),
                  "Check the data, and then drop it or retry it even though it has expired.");
  }
  if (unusable) {
    unusable->set_outcome(v1::OUTCOME_UNKNOWN);
    co_return *std::move(unusable);
  }
  Fallible<KeyedWrite> write = co_await PlanWrite(engine_, call_, request, /*is_batch=*/true);
  if (write.ok()) {
    write->setup.caller = entry.caller;
    write->setup.login = entry.login;
    write->hash = entry.hash;  // which leaves out the caller's settings that the request now has
  } else {
    write.failure().set_outcome(v1::OUTCOME_NOT_EXECUTED);
  }
  co_return write;
}

Task<std::size_t> Replayer::SettleRun(std::span<const SpoolEntry> entries,
                                      std::span<const KeyedWrite> writes) {
  // An outage may have come since they were planned.
  const auto expired = std::ranges::find_if(
      entries.first(writes.size()), [this](const SpoolEntry& entry) { return HasExpired(entry); });
  writes = writes.first(expired - entries.begin());
  const std::string database = spool_.ReplayTarget();
  RunResult run;
  if (!writes.empty() && !database.empty())
    run = co_await ledger_.ApplyInOrder(call_, writes, database);
  alone_ = run.troubled;
  if (run.confirmed > 0) Erase(entries.first(run.confirmed));
  if (!run.rejection) co_return run.confirmed;
  const bool buried = co_await Bury(entries[run.confirmed], *std::move(run.rejection));
  co_return run.confirmed + (buried ? 1 : 0);
}

Task<std::size_t> Replayer::SettleAlone(const SpoolEntry& entry) {
  Applied applied = co_await Apply(entry);
  alone_ = applied.failure || applied.response.info().duplicate();
  if (!applied.failure) {
    Erase({&entry, 1});
    co_return 1;
  }
  Failure& failure = *applied.failure;
  bool its_own =
      applied.failure_kind == FailureKind::kRejected || applied.failure_kind == FailureKind::kLost;
  const bool hopeless = its_own && !failure.retryable();
  if (applied.failure_kind == FailureKind::kOther && MayBeItsOwn(failure)) {
    const Budget budget = Budget::Longest(config_.time, Clock::now());
    its_own = co_await ledger_.TakesWrites(call_, budget, entry.caller, entry.login);
  }
  if (!its_own && !entry.login.empty()) {
    const bool waits = co_await PassOverLogin(entry, failure);
    if (waits) co_return 0;
  }
  if (call_.interruption()) co_return 0;
  if (hopeless || (its_own && ++strikes_ >= kMaxStrikes)) {
    const bool buried = co_await Bury(entry, std::move(failure));
    co_return buried ? 1 : 0;
  }
  co_await HoldUp(Summary(failure), its_own ? kStrikeDelay * strikes_ : kRetryDelay);
  co_return 0;
}

Task<bool> Replayer::PassOverLogin(const SpoolEntry& entry, const Failure& failure) {
  const Budget budget = Budget::Longest(config_.time, Clock::now());
  // In this order, an outage that ends between the two is not taken for the login's fault.
  const bool main_works = co_await ledger_.TakesWrites(call_, budget, entry.caller, std::string());
  if (!main_works) co_return false;
  const bool login_works = co_await ledger_.TakesWrites(call_, budget, entry.caller, entry.login);
  if (login_works || call_.interruption()) co_return false;
  const std::string problem =
      fmt::format("The writes of the login {} wait: {}", entry.login, Summary(failure));
  log_.Warn("replay_login_waits", problem, {{"login", entry.login}});
  waiting_logins_[entry.login] = {.first_id = entry.id, .caller = entry.caller, .problem = problem};
  retry_logins_at_ = std::min(retry_logins_at_, Clock::now() + kRetryDelay);
  strikes_ = 0;
  spool_.SetReplayProblem("");
  PublishWaitingLogins(/*only_those=*/false);
  co_return true;
}

Task<> Replayer::RetryWaitingLogins() {
  for (auto next = waiting_logins_.begin(); next != waiting_logins_.end();) {
    const auto waiting = next++;
    if (!config_.callers.password_files.contains(waiting->first)) continue;
    const Budget budget = Budget::Longest(config_.time, Clock::now());
    const bool works =
        co_await ledger_.TakesWrites(call_, budget, waiting->second.caller, waiting->first);
    if (!works) continue;
    // All else between there and the cursor has left the backlog, or waits too.
    cursor_ = std::min(cursor_, waiting->second.first_id - 1);
    read_ahead_.reset();
    waiting_logins_.erase(waiting);
  }
  retry_logins_at_ = waiting_logins_.empty() ? kNever : Clock::now() + kRetryDelay;
}

void Replayer::PublishWaitingLogins(bool only_those) {
  const bool any = !waiting_logins_.empty();
  spool_.SetWaitingLogins(static_cast<int>(waiting_logins_.size()),
                          any ? waiting_logins_.begin()->second.problem : "", any && only_those);
}

Task<Applied> Replayer::Apply(const SpoolEntry& entry) {
  v1::BatchRequest request;
  Fallible<KeyedWrite> write = co_await Plan(entry, request);
  if (!write.ok())
    co_return Applied{.failure = std::move(write.failure()),
                      .failure_kind = FailureKind::kRejected};
  const Budget budget = Budget::Longest(config_.TimeOf(entry.caller), Clock::now());
  const WriteTerms terms{.patient = false, .database = spool_.ReplayTarget()};
  if (terms.database.empty()) {  // planning may have let another database turn up
    co_return Applied{.failure = DiskFailure(absl::UnavailableError("it is for another database"))};
  }
  co_return co_await ledger_.Apply(call_, budget, *write, terms);
}

// Waited for, or after a crash the write could succeed behind those that came later.
Task<bool> Replayer::Bury(const SpoolEntry& entry, Failure failure) {
  failure.mutable_duration();
  const auto bury = [id = entry.id](std::string why) -> std::function<bool(Store&)> {
    return [id, why = std::move(why)](Store& store) {
      store.Bury(id, why);
      return true;
    };
  };
  std::function<bool(Store&)> work = bury(failure.SerializeAsString());
  absl::StatusOr<bool> buried = co_await spool_.disk().Run(call_, kNever, std::move(work));
  if (absl::IsResourceExhausted(buried.status())) {
    work = bury(BriefFailure(failure));
    buried = co_await spool_.disk().Run(call_, kNever, std::move(work));
  }
  if (!buried.ok()) {
    co_await HoldUp(DiskFailure(buried.status()).message(), kRetryDelay);
    co_return false;
  }
  log_.Error("dead_letter",
             fmt::format("Write {} is a dead letter: {}", entry.id, Summary(failure)),
             {{"id", entry.id}, {"caller", entry.caller}, {"code", Name(failure.code())}});
  co_return true;
}

// Not waited for: after a crash the ledger knows the keys.
void Replayer::Erase(std::span<const SpoolEntry> applied) {
  stats_.Update([&](Snapshot& snapshot) {
    snapshot.spool.replayed += applied.size();
    if (unerased_.empty()) snapshot.spool.moved_at = Clock::now();
  });
  const std::pair range(applied.front().id, applied.back().id);
  spool_.disk().Submit([range](Store& store) { store.EraseBacklog(range.first, range.second); }, 0,
                       [this, range](const absl::Status& status) {
                         if (!status.ok()) unerased_.push_back(range);
                         call_.wakeup().Notify();
                       });
}

// In steps that a full disk has the room for.
Task<absl::Status> Replayer::CatchUpOnErasing() {
  const auto ranges = std::exchange(unerased_, {});
  std::function<std::vector<std::int64_t>(Store&)> list = [ranges](Store& store) {
    std::vector<std::int64_t> ids;
    for (const auto& [first, last] : ranges)
      std::ranges::copy(store.BacklogIds(first, last), std::back_inserter(ids));
    return ids;
  };
  const auto ids = co_await spool_.disk().Run(call_, kNever, std::move(list));
  absl::Status status = ids.status();
  if (ids.ok()) {
    std::function<bool(Store&, std::int64_t)> erase = [](Store& store, std::int64_t id) {
      store.Erase(id);
      return true;
    };
    const auto erased = co_await spool_.disk().RunForEach(call_, kNever, *ids, std::move(erase));
    status = erased.status();
  }
  if (!status.ok()) unerased_.insert(unerased_.begin(), ranges.begin(), ranges.end());
  co_return status;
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
