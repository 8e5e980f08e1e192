#include "server/pool/pool.h"

#include <fmt/core.h>

#include <algorithm>

#include "server/policy/schedule.h"
#include "text/duration.h"

namespace pgkeel {
namespace {

// A pool that is pointed at a standby on purpose reconnects at most this often over stray writes.
constexpr Duration kSeekInterval = 1s;
// A connection that goes straight from one call to the next is not worth a system call to check.
constexpr Duration kJustAnswered = 50us;
// A connection that was opening when the pool was condemned is dropped. A session that condemns it
// over and over would so keep everyone else out. After this long of that, each serves one lease.
constexpr Duration kOutdatedPatience = 1s;

bool IsRoutine(CloseReason reason) {
  return reason == CloseReason::kLifetime || reason == CloseReason::kQueries ||
         reason == CloseReason::kIdle || reason == CloseReason::kReset ||
         reason == CloseReason::kShutdown || reason == CloseReason::kSchemaChanged ||
         reason == CloseReason::kPaused || reason == CloseReason::kResized ||
         reason == CloseReason::kOtherLogin;
}

bool IsLoss(const Breakage& breakage) {
  return breakage.kind == Breakage::Kind::kLost || breakage.kind == Breakage::Kind::kEnded;
}

}  // namespace

Pool::Pool(Loop& loop, const Config& config, HealthTracker& health, SharedStats& stats, Log& log)
    : loop_(loop),
      config_(config),
      health_(health),
      stats_(stats),
      log_(log),
      demand_changed_(loop),
      schedule_changed_(loop) {
  Publish();
}

void Pool::Suspend() {
  suspended_ = true;
  seeking_writable_ = false;
  for (const SlotPtr& slot : std::vector(slots_)) Close(slot, CloseReason::kPaused, "", true);
}

void Pool::Reopen() {
  suspended_ = false;
  RestartConnectWait();
  Publish();
}

void Pool::Reconfigure() {
  refill_to_ = std::min(refill_to_, config_.pool.max_size);
  for (const SlotPtr& slot : std::vector(slots_)) {
    if (!slot->key.login.empty() && !config_.callers.password_files.contains(slot->key.login))
      Condemn(slot, CloseReason::kOtherLogin);
  }
  while (size() > Capacity() && !idle_.empty())
    Close(idle_.front(), CloseReason::kResized, "", /*replace=*/false);
  schedule_changed_.Notify();
  on_event_(Event::kOffer);
}

// After a reload has lowered POOL_MAX_SIZE, long work that began before may hold that many or more.
// Short calls still get one connection beside it.
int Pool::Capacity() const {
  const int most = config_.pool.max_size;
  return most > 1 ? std::max(most, long_leases_ + 1) : most;
}

void Pool::SetDemand(Demand demand) {
  demand_ = demand;
  Publish();
}

void Pool::Publish() {
  if (Missing() > 0) demand_changed_.Notify();
  stats_.Update([this](Snapshot& snapshot) {
    PoolFigures& pool = snapshot.pool;
    pool.min = config_.pool.min_size;
    pool.max = config_.pool.max_size;
    pool.idle = static_cast<int>(idle_.size());
    pool.active = size() - pool.idle;
    pool.peak_active = std::max(pool.peak_active, pool.active - checking_);
    pool.waiting = demand_.waiting;
  });
}

int Pool::Missing() const {
  if (suspended_) return 0;
  const int in_use = size() - static_cast<int>(idle_.size()) - checking_;
  // An open circuit needs a connection to probe with.
  const bool probing = health_.breaker().half_open_at() != kNever;
  const int succession = size() == 1 && slots_.front()->awaits_successor ? 2 : 0;
  const int wanted =
      std::max({config_.pool.min_size, demand_.least_size, succession, in_use + (probing ? 1 : 0)});
  const int taken = size() + (DatabaseIsAway() ? 0 : opening_.for_callers);
  const int main_size = std::max(demand_.main_size, refill_to_);
  const int of_main = main_size > 0 ? main_size - CountOf({}) : 0;
  return std::max(std::min(std::max(wanted - taken, of_main), Capacity() - taken), 0);
}

int Pool::CountOf(const SlotKey& key) const {
  return static_cast<int>(std::ranges::count(slots_, key, &Slot::key));
}

int Pool::CheckingOf(const SlotKey& key) const {
  return static_cast<int>(std::ranges::count_if(slots_, [&](const SlotPtr& slot) {
    return slot->state == Slot::State::kChecking && slot->key == key;
  }));
}

void Pool::SetShortage(std::optional<Shortage> shortage) {
  shortage_ = std::move(shortage);
  schedule_changed_.Notify();
  if (!shortage_) return;
  refill_to_ = 0;
  seeking_writable_ = false;
  on_event_(Event::kConnectFailed);
}

void Pool::Adopt(std::unique_ptr<PooledConnection> connection, TimePoint began,
                 const SlotKey& key) {
  if (!connection->ServerIsReadOnly()) {
    for (const SlotPtr& other : std::vector(slots_)) {
      if (other->connection->ServerIsReadOnly()) Condemn(other, CloseReason::kReadOnly);
    }
  }
  const bool outdated = began < condemned_at_;
  outdated_since_ = outdated ? std::min(outdated_since_, Now()) : kNever;
  const bool dropped =
      began < reset_at_ || (outdated && Now() < outdated_since_ + kOutdatedPatience);
  if (dropped) RestartConnectWait();
  // An attempt that was given up on may come through.
  if (size() >= Capacity() || suspended_ || dropped) {
    loop_.Spawn(OfferLater());
    return;
  }
  for (const SlotPtr& other : slots_) other->awaits_successor = false;
  closed_in_shortage_ = false;
  const TimePoint now = Now();
  const auto slot = std::make_shared<Slot>();
  slot->connection = std::move(connection);
  slot->expires_at = now + ConnectionLifetime(config_.pool, Chance());
  slot->key = key;
  slot->opened_at = slot->used_at = slot->verified_at = now;
  slots_.push_back(slot);
  if (CountOf({}) >= refill_to_ || size() >= Capacity()) refill_to_ = 0;
  seeking_writable_ = false;

  const PooledConnection& opened = *slot->connection;
  const std::string server = opened.facts().server;
  stats_.Update([](Snapshot& snapshot) { ++snapshot.pool.opened; });
  log_.Info("connection_opened", fmt::format("Opened connection {}", opened.id()),
            {{"connection", opened.id()},
             {"server", server},
             {"login", opened.facts().login},
             {"backend_pid", opened.facts().backend_pid}});
  if (opened.ServerIsReadOnly()) {
    log_.Warn("server_read_only", fmt::format("The server at {} is read-only", server));
  }
  for (const auto& [event, message] : opened.facts().warnings) {
    if (warned_.insert(message).second) log_.Warn(event, message);
  }
  for (const auto& callback : on_opened_) callback(opened);
  health_.Answered(size(), /*to_a_call=*/false);
  schedule_changed_.Notify();  // the size decides which of the others may be recycled
  Park(slot);
  if (outdated) Condemn(slot, CloseReason::kSchemaChanged);
}

SlotPtr Pool::TakeVerified(const SlotKey& key, const std::string& context, TimePoint now) {
  const auto is_fit = [&](const SlotPtr& slot) {
    const std::string& unreset_for = slot->connection->unreset_for();
    if (slot->key != key || (!unreset_for.empty() && unreset_for != context)) return false;
    // The slack lets a connection that was validated a moment ago pass even a limit of zero.
    if (now - slot->verified_at > config_.pool.validation_idle_time + 10ms) return false;
    // The loop may not have heard yet that the server hung up. The Housekeeper removes such a one.
    if (now - slot->verified_at > kJustAnswered) slot->connection->Probe();
    return !slot->connection->breakage();
  };
  auto newest = std::find_if(idle_.rbegin(), idle_.rend(), [&](const SlotPtr& slot) {
    return slot->context == context && is_fit(slot);
  });
  if (newest == idle_.rend()) newest = std::find_if(idle_.rbegin(), idle_.rend(), is_fit);
  if (newest == idle_.rend()) return nullptr;
  SlotPtr slot = *newest;
  idle_.erase(std::next(newest).base());
  return slot;
}

bool Pool::HasContext(const SlotKey& key, const std::string& context) const {
  return !context.empty() && std::ranges::any_of(slots_, [&](const SlotPtr& slot) {
    return slot->context == context && slot->key == key;
  });
}

bool Pool::Refresh(const SlotKey& key, TimePoint now) {
  const auto newest = std::find_if(idle_.rbegin(), idle_.rend(), [&](const SlotPtr& slot) {
    const bool stale = slot->verified_at < now - config_.pool.validation_idle_time;
    return slot->key == key && !slot->connection->breakage() &&
           (stale || !slot->connection->unreset_for().empty());
  });
  if (newest == idle_.rend()) return false;
  SlotPtr slot = *newest;
  BeginCheck(slot);
  const bool unreset = !slot->connection->unreset_for().empty();
  loop_.Spawn(unreset ? RestoreSlot(std::move(slot), /*was_idle=*/true)
                      : Validate(std::move(slot), /*is_evidence=*/true));
  return true;
}

void Pool::ResetIdle(const SlotPtr& slot) {
  BeginCheck(slot);
  loop_.Spawn(RestoreSlot(slot, /*was_idle=*/true));
}

void Pool::Return(const SlotPtr& slot) {
  PooledConnection& connection = *slot->connection;
  if (connection.clean()) {
    Returned(slot, Restored::kClean);
  } else if (connection.breakage()) {
    Returned(slot, Restored::kBroken);
  } else {
    slot->state = Slot::State::kRestoring;
    loop_.Spawn(RestoreSlot(slot, /*was_idle=*/false));
    on_event_(Event::kOffer);
  }
}

Task<> Pool::RestoreSlot(SlotPtr slot, bool was_idle) {
  const Restored restored = co_await slot->connection->Restore(loop_, config_.time.stall_timeout);
  if (was_idle) --checking_;
  Returned(slot, restored);
}

void Pool::Returned(const SlotPtr& slot, Restored restored) {
  if (std::exchange(slot->record.trial, false)) health_.EndTrial();
  if (slot->state == Slot::State::kClosed) {
    on_event_(Event::kOffer);
    return;
  }
  const std::optional<Breakage> breakage = slot->connection->breakage();
  // Calls that fail side by side tell of one event.
  const auto count_failure = [&](const std::string& cause) {
    if (slot->record.since <= last_failed_lease_) return;
    last_failed_lease_ = Now();
    health_.Failed(cause);
  };
  if (breakage && IsLoss(*breakage)) {
    // A server that ends a session may be shutting down. If so, the next connect says that.
    if (breakage->kind == Breakage::Kind::kLost)
      count_failure("a connection was lost: " + breakage->cause);
    SuspectIdle();
    Close(slot, CloseReason::kLost, breakage->cause, /*replace=*/true);
  } else if (breakage) {
    const bool oversized = breakage->kind == Breakage::Kind::kOversized;
    Close(slot, oversized ? CloseReason::kOversized : CloseReason::kDirty, breakage->cause, true);
  } else if (restored == Restored::kSilent) {
    const std::string cause = fmt::format("the database was silent for {} past a call's limit",
                                          FormatDuration(config_.time.stall_timeout));
    count_failure(cause);
    SuspectIdle();
    Close(slot, CloseReason::kStalled, cause, /*replace=*/true);
  } else if (restored == Restored::kStubborn) {
    // The server is there, so this is one caller's SQL and says nothing about the database.
    Close(slot, CloseReason::kStalled, "its statement ignored the cancel", /*replace=*/true);
  } else if (restored == Restored::kDirty) {
    Close(slot, CloseReason::kDirty, "it could not be returned to its baseline", /*replace=*/true);
  } else {
    // A lease that heard nothing from the server is no evidence that it is there.
    if (slot->connection->TakeAnswered()) {
      slot->verified_at = Now();
      health_.Answered(size(), /*to_a_call=*/true);
    }
    if (HoldsTooMuch(*slot)) slot->condemned = CloseReason::kOversized;
    Park(slot);
  }
}

// Only closing a connection frees its buffers. Together they may take a quarter of the budget.
bool Pool::HoldsTooMuch(const Slot& slot) const {
  const std::size_t limit = config_.limits.MemoryBudgetBytes() / 4;
  if (slot.connection->buffer_bytes() <= limit / config_.pool.max_size) return false;
  std::size_t total = 0;
  for (const SlotPtr& other : slots_) total += other->connection->buffer_bytes();
  return total > limit;
}

// Takes a connection with which nothing is known to be wrong.
void Pool::Park(const SlotPtr& slot) {
  slot->state = Slot::State::kIdle;
  if (size() > Capacity()) slot->condemned = CloseReason::kResized;
  if (const std::optional<CloseReason> condemned = slot->condemned) {
    Close(slot, *condemned, "", /*replace=*/true);
    return;
  }
  const TimePoint now = Now();
  // A saturated pool never leaves a connection idle for the Housekeeper to find.
  const TimePoint recycle_at = RecycleAt(*slot);
  if (recycle_at <= now) Recycle(slot, now);
  if (slot->state == Slot::State::kClosed) return;
  slot->connection->set_listener(&schedule_changed_);
  idle_.insert(std::ranges::upper_bound(idle_, slot->used_at, {}, &Slot::used_at), slot);
  if (recycle_at > now) schedule_changed_.NotifyBy(recycle_at);
  if (!slot->connection->unreset_for().empty()) schedule_changed_.NotifyBy(now + kLongestUnreset);
  on_event_(Event::kOffer);
}

// At the database's connection limit, a new connection opens only once an old one has closed. But
// the shortage may have another cause, so it costs no second connection until the first is back.
bool Pool::MayCloseToReplace() const {
  if (!shortage_) return true;
  return size() > 1 && !closed_in_shortage_ && !shortage_->error.login_refused;
}

// The pool's last connection goes only after another has opened, unless there is no room for two.
bool Pool::KeepAsLast(Slot& slot) {
  if (size() > 1 || Capacity() == 1) return false;
  slot.awaits_successor = true;
  Publish();
  return true;
}

TimePoint Pool::RecycleAt(const Slot& slot) const {
  if (slot.awaits_successor || !MayCloseToReplace()) return kNever;
  if (!shortage_ && size() < config_.pool.min_size) return kNever;
  TimePoint due = slot.expires_at;
  if (std::cmp_greater_equal(slot.queries, config_.pool.max_queries)) due = kLongAgo;
  if (size() > config_.pool.min_size)
    due = std::min(due, slot.used_at + config_.pool.max_idle_time);
  return std::max(due, next_recycle_);
}

void Pool::Recycle(const SlotPtr& slot, TimePoint now) {
  if (KeepAsLast(*slot)) return;
  next_recycle_ = now + config_.pool.recycle_interval;
  closed_in_shortage_ = shortage_.has_value();
  CloseReason reason = now >= slot->expires_at ? CloseReason::kLifetime : CloseReason::kIdle;
  if (std::cmp_greater_equal(slot->queries, config_.pool.max_queries)) {
    reason = CloseReason::kQueries;
  }
  Close(slot, reason, "", /*replace=*/false);
}

void Pool::DropBrokenIdle() {
  for (const SlotPtr& slot : std::vector(idle_)) {
    const std::optional<Breakage> breakage = slot->connection->breakage();
    if (!breakage || slot->state != Slot::State::kIdle) continue;
    // No call was harmed, so this is no evidence. If the server is gone, the next connect says so.
    const bool lost = IsLoss(*breakage);
    if (lost) SuspectIdle();
    Close(slot, lost ? CloseReason::kLost : CloseReason::kIdle, breakage->cause, /*replace=*/lost);
  }
}

bool Pool::SeekWritable(Slot& slot) {
  if (seeking_writable_ || slot.condemned) return true;
  const TimePoint now = Now();
  if (!MayCloseToReplace() || now < next_seek_) return false;
  next_seek_ = now + kSeekInterval;
  seeking_writable_ = true;
  // If the next connection to open is writable, Adopt condemns the rest.
  if (KeepAsLast(slot)) return true;
  closed_in_shortage_ = shortage_.has_value();
  slot.condemned = CloseReason::kReadOnly;
  return true;
}

void Pool::Condemn(const SlotPtr& slot, CloseReason reason) {
  slot->condemned = reason;
  if (slot->state == Slot::State::kIdle) Close(slot, reason, "", /*replace=*/true);
}

void Pool::CondemnAll(CloseReason reason) {
  if (reason == CloseReason::kReset) reset_at_ = Now();
  condemned_at_ = Now();
  for (const SlotPtr& slot : std::vector(slots_)) Condemn(slot, reason);
}

void Pool::Close(SlotPtr slot, CloseReason reason, std::string_view cause, bool replace) {
  if (slot->state == Slot::State::kClosed) return;
  // A caller's login gets another when it asks. But these two wait for the next connection to open.
  replace &=
      slot->key.is_main() || reason == CloseReason::kReadOnly || reason == CloseReason::kReset;
  if (replace && size() <= config_.pool.max_size)
    refill_to_ = std::max(refill_to_, CountOf({}) + (slot->key.is_main() ? 0 : 1));
  if (reason != CloseReason::kCheckFailed) RestartConnectWait();
  PooledConnection& connection = *slot->connection;
  if (slot->state != Slot::State::kIdle) {
    connection.Abandon();
  }
  slot->state = Slot::State::kClosed;

  stats_.Update([&](Snapshot& snapshot) { ++snapshot.pool.closed.at(static_cast<int>(reason)); });
  const std::string message = fmt::format("Closed connection {}: {}", connection.id(),
                                          cause.empty() ? Name(reason) : cause);
  const Log::Fields fields = {
      {"connection", connection.id()}, {"reason", Name(reason)}, {"queries", slot->queries}};
  if (IsRoutine(reason)) {
    log_.Info("connection_closed", message, fields);
  } else {
    log_.Warn("connection_closed", message, fields);
  }

  std::erase(idle_, slot);
  std::erase(slots_, slot);
  if (slots_.empty()) on_event_(Event::kEmptied);
  schedule_changed_.Notify();
  // Not in place: the caller may be about to close its neighbours too.
  loop_.Spawn(OfferLater());
  Publish();
}

Task<> Pool::OfferLater() {
  on_event_(Event::kOffer);
  co_return;
}

}  // namespace pgkeel
