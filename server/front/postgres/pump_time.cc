// A Pump's timers. PostgreSQL enforces a session's time limits itself, so these mostly act when it
// has not answered. But only they hold the limits of the callers file, which no client can lift.
#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "server/front/postgres/pump.h"
#include "text/duration.h"

namespace pgkeel {

TimePoint Pump::WatchTime(TimePoint now) {
  Call& call = client_.call;
  const bool working = relay_ && !relay_->landed();
  std::optional<Failure> reason = call.reclaimed();
  if (call.interruption()) reason = call.InterruptionFailure();
  const Duration stall = client_.config().time.stall_timeout;
  const TimePoint abandoned_at = gone_at_ == kNever ? kNever : gone_at_ + stall;
  if (relay_ && now >= abandoned_at) {
    Fail(Permanent(v1::FAILURE_CODE_CANCELLED, "The client went away.", "Connect again."),
         /*ends_session=*/true);
  } else if (reason && (!working || now >= call.answer_by())) {
    Fail(*std::move(reason), /*ends_session=*/call.interruption().has_value());
  } else if (reason && !stop_cause_) {
    Stop(*relay_, *std::move(reason), now, /*ends_session=*/call.interruption().has_value());
  }
  if (!relay_) return kNever;
  const TimePoint limit = working ? WatchWork(*relay_, now) : WatchSilence(*relay_, now);
  return std::min({limit, WatchCancel(*relay_, now), abandoned_at, call.answer_by()});
}

void Pump::Stop(Relay& relay, Failure cause, TimePoint now, bool ends_session) {
  relay.NoteCancel(cause);
  stop_cause_ = std::move(cause);
  stop_began_ = now;
  ends_session_ |= ends_session;
}

TimePoint Pump::WatchWork(Relay& relay, TimePoint now) {
  const TimeConfig& time = client_.config().time;
  if (stop_cause_ && relay.progress_at() <= stop_began_) {
    if (now < stop_began_ + time.stall_timeout) return stop_began_ + time.stall_timeout;
    stop_cause_->mutable_message()->append(client_.stream.full() || relay.mid_message()
                                               ? " The client has kept the database waiting."
                                               : " The database did not answer a cancel.");
    Fail(*stop_cause_, /*ends_session=*/false);
    return kNever;
  }
  stop_cause_.reset();

  using Limit = Budget::Limit;
  Duration limit = relay.allowance() > 0s ? relay.allowance() : client_.statement_limit;
  // pgkeel's own commands have a limit, even where the client has none.
  if (!relay.works_for_client() && (limit == 0s || limit > time.max_timeout))
    limit = time.max_timeout;
  const TimePoint since = relay.progress_at();
  TimePoint due =
      limit == 0s || limit >= Relay::kEndless ? kNever : since + limit + time.max_margin;
  Limit which = Limit::kStatementTimeout;
  if (const std::optional<Duration> most = client_.terms().max_timeout;
      most && since + *most + time.max_margin < due) {
    limit = *most;
    due = since + limit + time.max_margin;
    which = Limit::kCallersMaximum;
  }
  // The server may have done all that it was asked, and be keeping its answers for the Sync.
  const bool may_be_done = relay.unflushed() && !relay.mid_message() && !relay.copying();
  if (may_be_done) {
    const TimePoint ask_at = std::min(due, heard_at_ + time.max_margin);
    if (now < ask_at) return ask_at;
    relay.SendFlush();
    grace_ends_ = now + time.max_margin;
  }
  due = std::max(due, grace_ends_);
  if (now < due) return due;
  Stop(relay, RanPast(Budget::Exact(since, limit, which)), now, /*ends_session=*/false);
  return now + time.stall_timeout;
}

TimePoint Pump::WatchSilence(Relay& relay, TimePoint now) {
  stop_cause_.reset();
  if (client_.status == 'I' && !relay.flight_open() && !relay.mid_message()) return kNever;
  const std::optional<Duration> most = client_.terms().transaction_idle_timeout;
  const Duration own = client_.silence_limit;
  const bool is_callers = most && (own == 0s || *most < own);
  if (!is_callers && own == 0s) return kNever;
  const Duration limit = is_callers ? *most : own;
  const TimePoint due =
      std::max(heard_at_, relay.progress_at()) + limit + client_.config().time.max_margin;
  if (now < due) return due;
  Fail(WithSqlstate(Transient(v1::FAILURE_CODE_TIMEOUT,
                              fmt::format("The transaction was silent for {} ({}).",
                                          is_callers ? "the caller's transaction_idle_timeout"
                                                     : "idle_in_transaction_session_timeout",
                                          FormatDuration(limit)),
                              "Do slow work outside the transaction, or raise the limit."),
                    "25P03"),
       /*ends_session=*/true);
  return kNever;
}

// Nothing more is sent while a cancel is on its way, so that it can hit nothing later.
TimePoint Pump::WatchCancel(Relay& relay, TimePoint now) {
  using State = CancelRequest::State;
  Canceller& canceller = relay.connection().canceller();
  TimePoint again = kNever;
  if (std::exchange(cancel_wanted_, false) && relay.works_for_client() && !canceller.state()) {
    relay.NoteCancel(std::nullopt);
    canceller.Want(now);
    canceller.Send(now);
  }
  if (stop_cause_) {
    canceller.Want(now);
    again = canceller.Send(now);
  }
  if (stop_cause_ || !canceller.state()) return again;
  const TimePoint give_up = canceller.wanted_since() + client_.config().time.stall_timeout;
  if (canceller.state() == State::kInFlight && now < give_up) return give_up;
  // One that did not get through may still arrive, so no other client gets this connection.
  if (canceller.state() != State::kDelivered) relay.connection().Taint();
  canceller.Forget();
  return now;
}

}  // namespace pgkeel
