#include "server/pool/lease_queue.h"

#include <fmt/core.h>

#include <algorithm>
#include <ranges>
#include <utility>

#include "text/duration.h"

namespace pgkeel {
namespace {

// For this long a session's step may keep short calls from the pool's last connection.
constexpr Duration kLoanTime = 500ms;
// Between passes over the queue, while waiting is all that stands between a call and a connection.
constexpr Duration kPassInterval = 10ms;
// For this long a connection's context may go ahead of others, from among so many of a caller's
// waiters.
constexpr Duration kContextTurn = 20ms;
constexpr int kLookAhead = 32;

}  // namespace

LeaseQueue::LeaseQueue(const Config& config, Pool& pool, LoginOpener& logins, HealthTracker& health,
                       SharedStats& stats, Log& log)
    : config_(config),
      pool_(pool),
      logins_(logins),
      health_(health),
      stats_(stats),
      log_(log),
      shares_(config) {
  logins_.OnFailure([this](const SlotKey& key) { OnLoginFailed(key); });
  pool_.OnEvent([this](Pool::Event event) { OnPoolEvent(event); });
}

Task<Fallible<Lease>> LeaseQueue::Acquire(Call& call, const Budget& budget, const LeaseTerms& terms,
                                          std::source_location where) {
  const TimePoint arrival = pool_.Now();
  Waiter waiter{.call = call, .budget = budget, .terms = terms, .share = shares_.Of(call.origin())};
  waiter.record = {.origin = call.origin(),
                   .fingerprint = terms.fingerprint,
                   .where = where,
                   .kind = terms.kind,
                   .since = arrival};
  waiter.counted_from = arrival;
  waiter.patient = terms.patient;
  Admit(waiter, arrival);
  if (!waiter.admitted && !waiter.patient && gate_ == Gate::kOpen) co_return CircuitOpen(arrival);
  waiter.in_queue = waiters_.insert(waiters_.end(), &waiter);
  waiter.in_line = waiter.share.line.insert(waiter.share.line.end(), &waiter);
  shares_.AddWaiters(waiter.record, 1, arrival);
  impatient_ += waiter.patient ? 0 : 1;
  Dispatch();
  CallSpan& span = call.activity().span;
  if (waiter.granted != nullptr) {
    ++span.attempts;
    co_return Lease(*this, std::move(waiter.granted));
  }

  const Origin& origin = call.origin();
  if (!origin.own) stats_.Update([&](Snapshot& now) { ++now.OfCaller(origin.caller).waiting; });
  TurnAwayIfFull(waiter);
  while (waiter.granted == nullptr && !waiter.refusal) {
    TimePoint look_again = kNever;
    if (std::optional<Failure> overdue = Overdue(waiter, pool_.Now(), look_again)) {
      Refuse(waiter, *std::move(overdue));
      break;
    }
    look_again = std::min(look_again, ReclaimForShortCall(waiter, pool_.Now()));
    co_await call.wakeup().WaitUntil(look_again);
    if (waiter.admitted || waiter.granted != nullptr || waiter.refusal) continue;
    Admit(waiter, pool_.Now());
    if (waiter.admitted) Dispatch();
  }
  span.queued += pool_.Now() - arrival;
  span.attempts += waiter.refusal ? 0 : 1;
  const bool refused = waiter.refusal && !call.interruption();
  if (!origin.own) {
    stats_.Update([&](Snapshot& now) {
      NamedFigures& figures = now.OfCaller(origin.caller);
      --figures.waiting;
      figures.refusals += refused ? 1 : 0;
    });
  }
  if (!waiter.refusal) co_return Lease(*this, std::move(waiter.granted));
  if (waiter.record.trial) health_.EndTrial();
  // What was under way for it may serve another.
  Dispatch();
  co_return *std::move(waiter.refusal);
}

void LeaseQueue::Refuse(Waiter& waiter, Failure why) {
  Dequeue(waiter);
  waiter.refusal = std::move(why);
  waiter.call.wakeup().Notify();
}

// A full queue loses a waiter of the caller that has the most: the newest of that caller's most
// numerous kind. So no caller and no kind can shut another out.
void LeaseQueue::TurnAwayIfFull(Waiter& arrived) {
  Waiter* loser = &arrived;
  if (!shares_.IsPastQueueShare(arrived.record, arrived.share)) {
    if (waiting() <= config_.pool.max_waiters) return;
    const FairShares::Share& fullest = shares_.Fullest(arrived.share);
    loser = fullest.line.back();
    for (auto other = fullest.line.rbegin(); other != fullest.line.rend(); ++other) {
      if (fullest.waiters.Of((*other)->record.kind) > fullest.waiters.Of(loser->record.kind))
        loser = *other;
    }
  }
  Dequeue(*loser);
  loser->refusal = Exhausted(*loser, "The queue is full.");
  loser->call.wakeup().Notify();
}

// Stops a step that has borrowed the last connection for too long, if `waiter` has no other to hope
// for. Returns when to ask again.
TimePoint LeaseQueue::ReclaimForShortCall(const Waiter& waiter, TimePoint now) {
  if (waiter.record.kind != LeaseKind::kBrief || waiter.record.origin.own || gate_ != Gate::kOpen)
    return kNever;
  const FairShares::Limit limit = shares_.LimitOn(waiter.record, waiter.share, pool_.size());
  if (limit == FairShares::Limit::kCap || !waiter.admitted) return kNever;
  // What is idle or reserved is of no use to a waiter that the reserves keep out.
  const bool kept_out = limit == FairShares::Limit::kReserves;
  const LeaseRecord* loan = nullptr;
  for (const SlotPtr& slot : pool_.slots()) {
    const LeaseRecord& record = slot->record;
    if (slot->state != Slot::State::kLeased) {
      if (!kept_out) return kNever;
    } else if (record.kind == LeaseKind::kBrief) {
      const FairShares::Share& holder = shares_.Of(record.origin);
      if (!kept_out || holder.leases.all() > holder.terms->reserved_connections) return kNever;
    } else if (record.borrower != nullptr) {
      loan = &record;
    }
  }
  const bool opening =
      (pool_.Missing() > 0 && !pool_.shortage()) || pool_.opening().for_callers > 0;
  if (loan == nullptr || (opening && !kept_out)) return kNever;
  if (now < loan->since + kLoanTime) return loan->since + kLoanTime;
  loan->borrower->Reclaim(Transient(
      v1::FAILURE_CODE_POOL_EXHAUSTED,
      fmt::format("For over {} the session had the connection that is kept for short calls, and "
                  "one of them needed it. Sessions, transactions and streams hold all the others.",
                  FormatDuration(kLoanTime)),
      "Try again when one of those has ended, or raise POOL_MAX_SIZE.", kLoanTime));
  return kNever;
}

// Each refusal brings the next probe forward.
void LeaseQueue::Admit(Waiter& waiter, TimePoint now) {
  if (gate_ != Gate::kOpen) return;
  const Breaker::Admission admission = health_.Admit(now);
  waiter.admitted = admission != Breaker::Admission::kRefused;
  waiter.record.trial = admission == Breaker::Admission::kTrial;
  if (!waiter.admitted) pool_.demand_changed().Notify();
}

void LeaseQueue::SetGate(Gate gate) {
  gate_ = gate;
  // The database may need a moment after a pause, and these have waited for it already.
  for (Waiter* waiter : waiters_) {
    if (gate == Gate::kOpen && !std::exchange(waiter->patient, true)) --impatient_;
    waiter->counted_from = pool_.Now();
    waiter->call.wakeup().Notify();
  }
  Dispatch();
}

// One pass over the queue.
struct LeaseQueue::Pass {
  TimePoint now;
  Supply supply;
  // Those that a connection is on its way to. They count as leases until the pass ends, so that no
  // caller has more opened than it may hold.
  std::vector<const LeaseRecord*> promised;
  int long_waiters = 0;  // that lack only a larger pool
  bool met_first = false;
};

void LeaseQueue::Dispatch() {
  const TimePoint now = pool_.Now();
  Pass pass{.now = now, .supply = Supply(pool_, logins_, shares_, now)};
  if (gate_ == Gate::kOpen && !waiters_.empty() && !pass.supply.exhausted()) {
    std::list<std::pair<FairShares::Share*, std::list<Waiter*>::iterator>> turns;
    const std::vector<FairShares::Share*> order = shares_.InOrder(now);
    ContinueTurn(order, now);
    for (FairShares::Share* share : order) turns.emplace_back(share, share->line.begin());
    while (!turns.empty() && !pass.supply.exhausted()) {
      if (ServeNext(pass, turns.front().second, *turns.front().first)) {
        turns.splice(turns.end(), turns, turns.begin());
      } else {
        turns.pop_front();
      }
    }
  }
  const int missing = pass.supply.main_missing();
  demand_.main_size = missing > 0 ? pool_.CountOf({}) + missing : 0;
  demand_.least_size = shares_.SizeForLongWork(pass.long_waiters);
  for (const LeaseRecord* record : pass.promised) shares_.AddLeases(*record, -1, now);
  dispatch_at_ = pass.supply.worth_repeating() ? now + kPassInterval : kNever;
  if (dispatch_at_ != kNever) pool_.schedule_changed().NotifyBy(dispatch_at_);
  Publish();
}

// A connection that passes to another context loses its plans, which costs more than a short
// statement does. So one that has just come back goes to its own context again, ahead of waiters
// that can expect a connection of theirs.
void LeaseQueue::ContinueTurn(const std::vector<FairShares::Share*>& order, TimePoint now) {
  if (pool_.idle().empty() || now >= pool_.idle().back()->turn_ends) return;
  const Slot& back = *pool_.idle().back();
  const LeaseTerms* passed = nullptr;
  for (const FairShares::Share* share : order) {
    for (Waiter* waiter : share->line | std::views::take(kLookAhead)) {
      const LeaseTerms& terms = waiter->terms;
      if (passed != nullptr && terms.context == passed->context && terms.key == passed->key)
        continue;
      if (terms.context != back.context || terms.key != back.key) {
        if (!pool_.HasContext(terms.key, terms.context)) return;
        passed = &terms;
        continue;
      }
      if (passed == nullptr || !waiter->admitted || terms.wants_writable ||
          shares_.LimitOn(waiter->record, *share, pool_.size()) != FairShares::Limit::kNone)
        return;
      if (const SlotPtr slot = pool_.TakeVerified(terms.key, terms.context, now))
        Grant(*waiter, slot, now);
      return;
    }
  }
}

// Gives the share's next waiter that may have one a connection, or the promise of one. False if it
// has no such waiter from `next` on.
bool LeaseQueue::ServeNext(Pass& pass, std::list<Waiter*>::iterator& next,
                           FairShares::Share& share) {
  using Limit = FairShares::Limit;
  const LeaseTerms* unprovided = nullptr;
  KindCounts
      barred;  // with one waiter go all of its kind, so a long line is not walked for nothing
  while (next != share.line.end() && barred.all() < share.waiters.all()) {
    Waiter& waiter = **next++;
    const LeaseTerms& terms = waiter.terms;
    const Limit limit = shares_.LimitOn(waiter.record, share, pool_.size());
    if (limit != Limit::kNone && limit != Limit::kLongShare) return false;
    if (limit == Limit::kLongShare) {
      if (shares_.LimitOn(waiter.record, share, config_.pool.max_size) != Limit::kNone) {
        const LeaseKind kind = waiter.record.kind;
        barred.Add(kind, share.waiters.Of(kind) - barred.Of(kind));
        continue;
      }
      // It lacks only a larger pool, which should grow by a connection that it can use.
      pass.long_waiters += static_cast<int>(terms.key.is_main());
      if (terms.key.is_main()) continue;
    }
    if (!waiter.admitted && health_.breaker().half_open_at() != kNever) continue;
    if (terms.wants_writable && pool_.seeking_writable()) continue;
    if (!std::exchange(pass.met_first, true)) shares_.NoteFirstInLine(share, pass.now);
    if (unprovided != nullptr && unprovided->key == terms.key) continue;
    const SlotPtr slot =
        limit == Limit::kNone ? pool_.TakeVerified(terms.key, terms.context, pass.now) : nullptr;
    if (slot != nullptr) {
      Grant(waiter, slot, pass.now);
      return true;
    }
    if (pass.supply.Provide(share, terms.key)) {
      shares_.AddLeases(*pass.promised.emplace_back(&waiter.record), 1, pass.now);
      return true;
    }
    unprovided = &terms;
  }
  return false;
}

TimePoint LeaseQueue::DispatchIfDue(TimePoint now) {
  if (now >= dispatch_at_) Dispatch();
  return dispatch_at_;
}

void LeaseQueue::Grant(Waiter& waiter, const SlotPtr& slot, TimePoint now) {
  Dequeue(waiter);
  const Duration waited = now - waiter.record.since;
  if (now >= slot->turn_ends || slot->context != waiter.terms.context) {
    slot->context = waiter.terms.context;
    slot->turn_ends = slot->context.empty() ? kLongAgo : now + kContextTurn;
  }
  slot->state = Slot::State::kLeased;
  slot->connection->set_listener(&waiter.call.wakeup());
  LeaseRecord& record = slot->record = std::move(waiter.record);
  record.since = now;
  record.orphaned_at = waiter.budget.end() + kOrphanGrace;
  if (waiter.terms.leak_limit) {
    record.leaked_at = now + *waiter.terms.leak_limit;
  } else {
    record.leaked_at = std::max(now + config_.pool.leak_detection_timeout,
                                waiter.budget.requested() ? waiter.budget.end() : kLongAgo);
    record.leaks_only_by_waiting = record.kind != LeaseKind::kBrief;
  }
  if (!config_.pool.enable_leak_detection) record.leaked_at = kNever;
  pool_.schedule_changed().NotifyBy(std::min(record.leaked_at, record.orphaned_at));
  if (record.kind == LeaseKind::kStep && shares_.LongShareIsTaken(waiter.share, pool_.size())) {
    record.borrower = &waiter.call;
    WakeShortCalls();
  }
  shares_.AddLeases(record, 1, now);
  waiter.share.granted_at = now;
  pool_.SetLongLeases(shares_.long_leases());

  stats_.Update([&](Snapshot& snapshot) {
    snapshot.pool.acquisitions.Observe(waited);
    if (!record.origin.own) ++snapshot.OfCaller(record.origin.caller).connections;
    snapshot.pool.peak_wait = std::max(snapshot.pool.peak_wait, waited);
  });
  if (log_.debugging()) {
    log_.About(record.origin, LogLevel::kDebug, "connection_acquired", "Lent a connection",
               {{"connection", slot->connection->id()}, {"waited_seconds", waited}});
  }
  waiter.granted = slot;
  waiter.call.wakeup().Notify();
}

void LeaseQueue::Prolong(LeaseRecord& record) {
  shares_.AddLeases(record, -1, pool_.Now());
  record.kind = LeaseKind::kSession;
  shares_.AddLeases(record, 1, pool_.Now());
  Dispatch();
}

// So that they look again at whether to reclaim a borrowed connection.
void LeaseQueue::WakeShortCalls() {
  if (shares_.long_leases() == 0) return;
  for (Waiter* waiter : waiters_) {
    if (waiter->record.kind == LeaseKind::kBrief) waiter->call.wakeup().Notify();
  }
}

void LeaseQueue::Dequeue(Waiter& waiter) {
  waiters_.erase(waiter.in_queue);
  waiter.share.line.erase(waiter.in_line);
  shares_.AddWaiters(waiter.record, -1, pool_.Now());
  impatient_ -= waiter.patient ? 0 : 1;
}

void LeaseQueue::OnPoolEvent(Pool::Event event) {
  if (event == Pool::Event::kEmptied) {
    for (Waiter* waiter : waiters_) waiter->call.wakeup().Notify();  // their limit has changed
    return;
  }
  if (event == Pool::Event::kConnectFailed) {
    OnLoginFailed({});
  } else {
    Dispatch();
  }
}

// Those who have no other connection to hope for are told, unless they wait for the database.
void LeaseQueue::OnLoginFailed(const SlotKey& key) {
  WakeShortCalls();
  const std::optional<Shortage>& shortage = ShortageOf(key);
  const bool outage = key.is_main() && pool_.DatabaseIsAway();
  const bool hopeless =
      shortage && gate_ == Gate::kOpen && pool_.CountOf(key) + logins_.opening(key) == 0;
  for (auto next = waiters_.begin(); hopeless && next != waiters_.end();) {
    Waiter& waiter = **next++;
    if ((waiter.patient && !shortage->error.login_refused) || (!outage && waiter.terms.key != key))
      continue;
    Refuse(waiter, LoginFailure(waiter).value_or(Unreachable(shortage->error.cause)));
  }
  Dispatch();
}

void LeaseQueue::Release(const SlotPtr& slot) {
  PooledConnection& connection = *slot->connection;
  connection.set_listener(nullptr);
  slot->used_at = pool_.Now();
  shares_.AddLeases(slot->record, -1, pool_.Now());
  if (Call* borrower = std::exchange(slot->record.borrower, nullptr))
    borrower->Reclaim(std::nullopt);
  pool_.SetLongLeases(shares_.long_leases());
  stats_.Update([&record = slot->record, now = slot->used_at](Snapshot& snapshot) {
    ++snapshot.pool.releases;
    if (record.origin.own) return;
    NamedFigures& figures = snapshot.OfCaller(record.origin.caller);
    --figures.connections;
    figures.held += now - record.since;
  });
  if (log_.debugging()) {
    log_.About(
        slot->record.origin, LogLevel::kDebug, "connection_released", "Took a connection back",
        {{"connection", connection.id()}, {"held_seconds", slot->used_at - slot->record.since}});
  }
  pool_.Return(slot);
}

void LeaseQueue::Publish() {
  if (waiters_.empty()) {
    queued_since_ = kNever;
  } else if (queued_since_ == kNever) {
    queued_since_ = pool_.Now();
    pool_.schedule_changed().NotifyBy(queued_since_ + config_.pool.queue_warning_time);
  }
  demand_.waiting = waiting();
  demand_.impatient = gate_ == Gate::kOpen ? impatient_ : 0;
  pool_.SetDemand(demand_);
}

}  // namespace pgkeel
