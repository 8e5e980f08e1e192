#include "server/monitor/call_monitor.h"

#include <fmt/core.h>

#include <algorithm>
#include <random>
#include <utility>
#include <vector>

#include "server/policy/proto_time.h"
#include "server/pool/lease.h"
#include "server/postgres/row_decoder.h"
#include "text/duration.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxShownShapes = 8;
constexpr std::size_t kMaxShownSqlBytes = 1500;
constexpr Duration kCancelPollInterval = 5ms;

// Ids stay below 2^53, so that they survive JSON.
std::uint64_t FirstCallId() {
  std::random_device random;
  return std::uniform_int_distribution<std::uint64_t>(100'000'000'000'000,
                                                      900'000'000'000'000)(random);
}

bool IsSession(const Origin& origin) {
  return origin.rpc == Rpc::kSession || origin.rpc == Rpc::kPostgres;
}

// Each once, in order.
std::string ShapesOf(const CallWork& work) {
  std::vector<std::uint64_t> shown;
  std::string text;
  for (const CallWork::Statement& statement : work.statements) {
    if (std::ranges::count(shown, statement.shape->fingerprint) > 0) continue;
    if (!shown.empty()) text += "; ";
    if (shown.size() == kMaxShownShapes) {
      text += "...";
      break;
    }
    shown.push_back(statement.shape->fingerprint);
    text += statement.shape->text;
  }
  return ClipUtf8(text, kMaxShownSqlBytes);
}

std::string SummaryOf(const CallWork& work) {
  const std::string& first = work.statements.front().shape->summary;
  if (work.statements.size() == 1) return first;
  const bool alike = std::ranges::all_of(
      work.statements, [&](const CallWork::Statement& one) { return one.shape->summary == first; });
  return alike ? "BATCH " + first : "BATCH";
}

v1::CallState StateOf(const Activity& activity) {
  if (activity.lease == nullptr)
    return activity.delivering ? v1::CALL_STATE_WAITING_FOR_CALLER : v1::CALL_STATE_WAITING;
  const PooledConnection& connection = activity.lease->connection<PooledConnection>();
  if (connection.flying()) {
    return activity.lease->waits_for_caller() ? v1::CALL_STATE_WAITING_FOR_CALLER
                                              : v1::CALL_STATE_RUNNING;
  }
  if (activity.work.open) return v1::CALL_STATE_RUNNING;
  return connection.in_transaction() ? v1::CALL_STATE_IDLE_IN_TRANSACTION : v1::CALL_STATE_PINNED;
}

v1::CallReport ReportOn(const Call& call, TimePoint now) {
  const Origin& origin = call.origin();
  const Activity& activity = call.activity();
  v1::CallReport report;
  report.set_id(origin.id);
  report.set_caller(origin.caller);
  report.set_sql(ShapesOf(activity.work));
  report.set_peer(origin.peer);
  report.set_rpc(std::string(origin.RpcName()));
  report.set_request_id(origin.request_id);
  report.set_trace_id(origin.trace.Id());
  report.set_state(StateOf(activity));
  if (activity.listing) SetDuration(now - activity.listing->since(), *report.mutable_age());
  if ((activity.work.open || !IsSession(origin)) && activity.budget_end != kNever)
    SetDuration(std::max(activity.budget_end, now) - now, *report.mutable_time_left());
  if (activity.lease != nullptr)
    report.set_backend_pid(activity.lease->connection<PooledConnection>().facts().backend_pid);
  if (activity.lease == nullptr) return report;
  for (const std::string_view reason : activity.lease->pins().names)
    report.add_pin_reasons(std::string(reason));
  report.set_pin_avoidable(activity.lease->pins().avoidable);
  return report;
}

}  // namespace

CallMonitor::CallMonitor(const Config& config, Tracer& tracer, SharedStats& stats, Log& log)
    : config_(config), tracer_(tracer), stats_(stats), log_(log), last_id_(FirstCallId()) {}

void CallMonitor::List(Call& call, TimePoint since) {
  if (call.origin().id == 0) call.set_id(++last_id_);
  if (!call.activity().listing) call.activity().listing.emplace(calls_, call, since);
}

void CallMonitor::BeginSpan(Call& call, TimePoint began, std::string_view traceparent) {
  Activity& activity = call.activity();
  activity.span = {.began = began, .attempts = activity.lease == nullptr ? 0 : 1, .open = true};
  call.BeginTrace(tracer_.NewTrace());
  call.FollowTrace(traceparent);
}

void CallMonitor::EndSpan(Call& call, const Failure* failure) {
  const Origin& origin = call.origin();
  auto& [began, queued, statements, attempts, open, has_own_parent] = call.activity().span;
  if (!std::exchange(open, false) || !tracer_.Samples(origin.trace)) return;
  Span span{.trace = origin.trace,
            .end = std::chrono::system_clock::now(),
            .taken = Clock::now() - began,
            .queued = queued,
            .attempts = attempts,
            .rpc = origin.rpc,
            .caller = origin.caller};
  if (const CallWork& work = call.activity().work; work.open && !work.statements.empty()) {
    span.statements = std::max(statements, work.statements.size());
    span.summary = SummaryOf(work);
    span.sql = ShapesOf(work);
  } else if (failure == nullptr && IsSession(origin)) {
    return;  // it only gave options, or prepared a statement
  }
  if (failure != nullptr) {
    span.code = failure->code();
    span.outcome = failure->outcome();
    span.sqlstate = failure->postgres().sqlstate();
  }
  tracer_.Add(std::move(span));
}

void CallMonitor::EndWork(Call& call, const Failure* failure) {
  EndSpan(call, failure);
  CallWork& work = call.activity().work;
  // A stream's status may repeat the failure of its last step.
  if (failure != nullptr && !work.unknown) NoteOutcome(call, *failure);
  if (!std::exchange(work.open, false) || work.statements.empty()) return;
  // A failure ends the work at the statement that it names, or else at the first unfinished one.
  std::size_t count = work.statements.size();
  if (failure != nullptr) {
    const auto unfinished = std::ranges::find(work.statements, false, &CallWork::Statement::done);
    const std::size_t at = failure->has_statement_index() ? failure->statement_index()
                                                          : unfinished - work.statements.begin();
    count = std::min(count, at + 1);
  }
  const Duration share = work.in_database / static_cast<Duration::rep>(count);
  for (std::size_t i = 0; i < count; ++i) {
    const CallWork::Statement& statement = work.statements[i];
    // In an independent batch, a statement can fail in a call that does not.
    const bool failed = failure != nullptr ? i + 1 == count : work.independent && !statement.done;
    totals_.Add(statement.shape, {.failed = failed, .rows = statement.rows, .time = share});
  }
  const Duration slow = config_.time.slow_call_time;
  const Duration taken = Clock::now() - work.began;
  if (slow > 0s && taken >= slow) LogSlow(call, taken, failure);
}

void CallMonitor::NoteOutcome(Call& call, const Failure& failure) {
  const Origin& origin = call.origin();
  // Replay asks the ledger what happened, and an RPC without SQL has no writes.
  if (failure.outcome() != v1::OUTCOME_UNKNOWN || origin.own || !origin.uncounted_rpc.empty())
    return;
  CallWork& work = call.activity().work;
  work.unknown = true;
  stats_.Update([](Snapshot& now) { ++now.unknown_outcomes; });
  const bool is_entry = work.independent && failure.statement_index() < work.statements.size();
  // The log keeps few lines with the same message, and an outage leaves many calls in doubt at
  // once.
  log_.About(origin, LogLevel::kWarning, "outcome_unknown",
             fmt::format("It is unknown whether {} {} (request {}) wrote anything",
                         origin.RpcName(), origin.id, origin.request_id),
             {{"code", Name(failure.code())},
              {"retryable", failure.retryable() ? "yes" : "no"},
              {"sql", is_entry ? work.statements[failure.statement_index()].shape->text
                               : ShapesOf(work)}});
}

void CallMonitor::LogSlow(const Call& call, Duration taken, const Failure* failure) {
  const CallWork& work = call.activity().work;
  stats_.Update([](Snapshot& now) { ++now.slow_calls; });
  log_.About(
      call.origin(), LogLevel::kWarning, "slow_call",
      fmt::format("A {}{} took {}", call.origin().RpcName(),
                  call.origin().rpc == Rpc::kPostgres ? " statement" : "", FormatDuration(taken)),
      {{"seconds", taken},
       {"database_seconds", work.in_database},
       {"caller_seconds", work.with_caller},
       {"code", Name(failure == nullptr ? v1::FAILURE_CODE_UNSPECIFIED : failure->code())},
       {"fingerprint", FormatFingerprint(work.statements.front().shape->fingerprint)},
       {"sql", ShapesOf(work)}});
}

v1::ListCallsResponse CallMonitor::ListCalls() const {
  std::vector<const Call*> calls(calls_.begin(), calls_.end());
  std::ranges::stable_partition(calls,
                                [](const Call* call) { return call->activity().lease != nullptr; });
  const TimePoint now = Clock::now();
  v1::ListCallsResponse response;
  response.set_omitted(static_cast<std::uint32_t>(calls.size()));
  std::size_t bytes = response.ByteSizeLong();
  for (const Call* call : calls) {
    v1::CallReport report = ReportOn(*call, now);
    bytes += FieldSize(report.ByteSizeLong());
    if (bytes > config_.limits.max_response_bytes) break;
    *response.add_calls() = std::move(report);
    response.set_omitted(response.omitted() - 1);
  }
  return response;
}

Call* CallMonitor::Find(std::uint64_t id) const {
  const auto found =
      std::ranges::find(calls_, id, [](const Call* call) { return call->origin().id; });
  return found == calls_.end() ? nullptr : *found;
}

Task<Fallible<v1::CancelCallResponse>> CallMonitor::Cancel(Call& admin, std::uint64_t id,
                                                           TimePoint deadline) {
  v1::CancelCallResponse response;
  Call* const call = Find(id);
  if (call == nullptr) co_return response;
  if (call->origin().own) {
    co_return InvalidRequest(
        "That is the service's own work, which has no caller to be told.",
        "Use pg_cancel_backend on its backend pid. A buffered write then becomes a dead letter.");
  }
  const TimePoint now = Clock::now();
  response.set_found(true);
  *response.mutable_call() = ReportOn(*call, now);
  log_.About(call->origin(), LogLevel::kWarning, "call_cancelled",
             fmt::format("An admin cancelled call {}", id),
             {{"admin", admin.origin().caller}, {"admin_peer", admin.origin().peer}});
  // The limit is for a caller who has stopped reading.
  call->Interrupt(Call::Interruption::kByAdmin, now + 2 * config_.time.stall_timeout);
  while (Find(id) != nullptr && !admin.interruption() && Clock::now() < deadline)
    co_await admin.Sleep(std::min(deadline, Clock::now() + kCancelPollInterval));
  co_return response;
}

}  // namespace pgkeel
