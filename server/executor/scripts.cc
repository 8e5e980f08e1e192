#include "server/executor/scripts.h"

#include <algorithm>
#include <utility>

#include "server/executor/binding.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

std::uint32_t Count(Statements statements) { return static_cast<std::uint32_t>(statements.size()); }

// Unlike clear_notices(), this frees their memory.
void DropNotices(Failure& failure) {
  failure.mutable_notices()->DeleteSubrange(0, failure.notices_size());
}

// For `statements`, of which the first is number `index`.
void OpenTransaction(Exchange& exchange, Statements statements, std::uint32_t index,
                     Envelope* envelope) {
  const bool hold_back = statements.size() > 1 && !statements[0].kind.effects.takes_snapshot;
  exchange.frame().Begin(index,
                         hold_back ? Frame::Opening::kWithoutSnapshot : Frame::Opening::kQuery);
  if (envelope != nullptr) envelope->Open(exchange);
  exchange.frame().ApplySettings(index);
}

// Flies statements [first, end): in one transaction, or `independent`ly in one each. Either way
// PostgreSQL skips all that follows an error or a cancel, so nothing runs behind our back.
Task<bool> FlyRange(Exchange& exchange, Statements statements, std::uint32_t first,
                    std::uint32_t end, bool independent, RowSink& sink,
                    Envelope* envelope = nullptr) {
  if (exchange.Halted()) co_return false;
  for (std::uint32_t i = first; i < end; ++i) {
    if (independent || i == first) {
      OpenTransaction(exchange, statements.subspan(i, independent ? 1 : end - i), i, envelope);
    }
    exchange.frame().Approach(statements[i], i);
    if (envelope != nullptr && !exchange.frame().before_snapshot()) envelope->Precede(exchange, i);
    const bool queued = co_await BindAndExecute(exchange, statements[i], i, sink);
    if (!queued) co_return false;
    if (!independent && i + 1 < end) exchange.frame().ReadTimeLimit(statements[i], i);
    if (envelope != nullptr && i + 1 == end) {
      const bool sealed = co_await envelope->Seal(exchange, sink);
      if (!sealed) co_return false;
    }
    if (independent || i + 1 == end) exchange.Commit(i);
    // Should the next statement never answer, this one's fate is still known.
    if (independent && i + 1 < end) exchange.connection().pipeline().SendFlush();
  }
  if (end == statements.size()) exchange.Reset();
  co_return co_await exchange.Fly(sink);
}

bool IsKnownToStandAlone(const Exchange& exchange, const PlannedStatement& statement) {
  return statement.kind.scope == Classification::Scope::kStandalone &&
         exchange.frame().MayStandAlone();
}

// PostgreSQL has just refused to run it in a transaction block.
bool IsFoundToStandAlone(const Exchange& exchange, const PlannedStatement& statement) {
  const std::optional<ServerError>& error = exchange.error();
  return error && error->NeedsOwnTransaction() && !statement.kind.is_query &&
         exchange.frame().MayStandAlone();
}

Task<> FlyStandalone(Exchange& exchange, const PlannedStatement& statement, std::uint32_t index,
                     RowSink& sink) {
  if (exchange.Halted()) co_return;
  exchange.frame().BeginStandalone(index);
  exchange.frame().Approach(statement, index);
  bool ready = co_await exchange.Fly(sink);
  if (!ready || exchange.Halted()) co_return;
  ready = co_await BindAndExecute(exchange, statement, index, sink);
  if (ready) co_await exchange.Fly(sink);
}

// Makes the response fit, at the cost first of failures' details and then of the last results.
void Fit(std::size_t max_bytes, bool read_only, v1::BatchResponse& response) {
  constexpr int kFailuresKeptWhole = 100;
  constexpr std::size_t kBriefBytes = 100;
  const std::size_t room = max_bytes - 64;  // for CallInfo
  if (response.ByteSizeLong() <= room) return;
  const auto abridge = [](Failure& failure) {
    failure.set_message(ClipUtf8(failure.message(), kBriefBytes));
    failure.clear_suggestion();
    failure.clear_notices();
    if (!failure.has_postgres()) return;
    const std::string sqlstate = failure.postgres().sqlstate();
    failure.clear_postgres();
    failure.mutable_postgres()->set_sqlstate(sqlstate);
  };
  int failures = 0;
  for (v1::BatchEntry& entry : *response.mutable_entries()) {
    if (entry.has_failure() && ++failures > kFailuresKeptWhole) abridge(*entry.mutable_failure());
  }
  // The RPC layer has yet to add the duration and the states to each failure.
  constexpr std::size_t kStampBytes = 20;
  std::size_t size = response.ByteSizeLong() + failures * kStampBytes;
  for (int i = response.entries_size() - 1; i >= 0 && size > room; --i) {
    v1::BatchEntry& entry = *response.mutable_entries(i);
    const std::size_t before = entry.ByteSizeLong();
    if (!entry.has_result() || before <= 2 * kBriefBytes) continue;
    Failure& failure = *entry.mutable_failure() = ResultTooLarge(max_bytes);
    failure.set_statement_index(i);
    SetOutcome(failure, v1::OUTCOME_COMMITTED, read_only);
    abridge(failure);
    size -= before - entry.ByteSizeLong() - kStampBytes;
  }
}

Task<std::optional<Failure>> RunTogether(Exchange& exchange, Statements statements, RowSink& sink,
                                         Standalone standalone, Envelope* envelope) {
  const std::uint32_t count = Count(statements);
  const bool may_stand_alone = standalone == Standalone::kAllowed;
  bool alone = may_stand_alone && IsKnownToStandAlone(exchange, statements[0]);
  while (true) {
    sink.RestartAt(0);
    if (alone) {
      co_await FlyStandalone(exchange, statements[0], 0, sink);
    } else {
      co_await FlyRange(exchange, statements, 0, count, /*independent=*/false, sink, envelope);
    }
    co_await exchange.ConfirmCommits(sink);
    if (const auto& refusal = sink.refusal()) exchange.Halt(*refusal);
    if (exchange.progress().OutcomeOf(0, count) == v1::OUTCOME_COMMITTED && !sink.refusal()) {
      co_return std::nullopt;
    }
    if (alone || exchange.progress().committed() > 0 || !exchange.CanContinue()) break;
    // Both reruns follow a rollback, and each happens once.
    alone = may_stand_alone && IsFoundToStandAlone(exchange, statements[0]);
    if (!alone && !exchange.BlameCache()) break;
    exchange.ResumeAt(0);
  }
  co_return exchange.Explain(0, count);
}

// Runs each statement in a transaction of its own, and fills in `failures` for those that fail.
// Returns the first that was not seen through.
Task<std::uint32_t> FlyEach(Exchange& exchange, Statements statements, Collector& collector,
                            std::vector<std::optional<Failure>>& failures, std::size_t max_bytes) {
  const std::uint32_t count = Count(statements);
  // What follows an error is sent again, so after one, flights start small and then double:
  // the bytes sent stay in proportion to the batch however many statements fail.
  std::uint32_t window = count;
  std::uint32_t next = 0;
  std::size_t failure_bytes = 0;
  bool found_alone = false;
  while (next < count) {
    const std::uint32_t first = next;
    const bool alone =
        std::exchange(found_alone, false) || IsKnownToStandAlone(exchange, statements[first]);
    std::uint32_t end = first + 1;
    if (alone) {
      co_await FlyStandalone(exchange, statements[first], first, collector);
    } else {
      while (end < std::min(first + window, count) &&
             !IsKnownToStandAlone(exchange, statements[end]))
        ++end;
      co_await FlyRange(exchange, statements, first, end, /*independent=*/true, collector);
    }
    next = std::max(next, exchange.progress().committed());
    window = std::max(2 * (next - first), 8U);
    if (next == end) continue;
    if (!exchange.CanContinue()) break;
    collector.Drop(next);
    found_alone = !alone && IsFoundToStandAlone(exchange, statements[next]);
    if (!found_alone && (alone || !exchange.BlameCache())) {
      Failure& failure = failures[next].emplace(exchange.Explain(next, next + 1));
      failure_bytes += failure.ByteSizeLong();
      if (failure_bytes > max_bytes / 4) DropNotices(failure);
      ++next;
    }
    exchange.ResumeAt(next);
  }
  co_return next;
}

}  // namespace

Task<std::optional<Failure>> RunAtomic(Exchange& exchange, Statements statements, RowSink& sink,
                                       Standalone standalone) {
  return RunTogether(exchange, statements, sink, standalone, nullptr);
}

Task<std::optional<Failure>> RunEnveloped(Exchange& exchange, Statements statements, RowSink& sink,
                                          Envelope& envelope) {
  return RunTogether(exchange, statements, sink, Standalone::kRefused, &envelope);
}

Task<std::optional<Failure>> CollectAtomic(Exchange& exchange, Statements statements,
                                           Collector& collector, Standalone standalone) {
  std::optional<Failure> failure = co_await RunAtomic(exchange, statements, collector, standalone);
  if (failure) co_return failure;
  const bool known = co_await exchange.LookUpTypes(collector.unknown_types(), 0, collector);
  if (!known) co_return exchange.Explain(0, Count(statements));
  collector.ApplyTypes(exchange.connection().types());
  failure = collector.refusal();
  if (failure) SetOutcome(*failure, v1::OUTCOME_COMMITTED, exchange.setup().read_only);
  co_return failure;
}

Task<std::optional<Failure>> RunIndependent(Exchange& exchange, Statements statements,
                                            std::size_t max_bytes, Reservation& memory,
                                            v1::BatchResponse& response) {
  const std::uint32_t count = Count(statements);
  const Progress& progress = exchange.progress();
  Collector collector(statements, 0, max_bytes, Collector::OnOverflow::kCarryOn, memory);
  std::vector<std::optional<Failure>> failures(count);

  const std::uint32_t next = co_await FlyEach(exchange, statements, collector, failures, max_bytes);
  if (next == 0 && exchange.connection().pipeline().breakage() &&
      progress.OutcomeOf(0, 1) == v1::OUTCOME_NOT_EXECUTED) {
    co_return exchange.Explain(0, 1);
  }

  co_await exchange.ConfirmCommits(collector);
  response.set_incomplete(next < count);
  for (std::uint32_t i = 0; i < count; ++i) {
    if (failures[i] || progress.OutcomeOf(i, i + 1) == v1::OUTCOME_COMMITTED) continue;
    Failure& failure = failures[i].emplace(exchange.Explain(i, i + 1));
    if (i == next) continue;
    failure.clear_postgres();
    DropNotices(failure);
    if (failure.outcome() == v1::OUTCOME_NOT_EXECUTED) failure.set_retryable(true);
  }
  // If this fails too, the results that needed it keep their text and have no type name.
  co_await exchange.LookUpTypes(collector.unknown_types(), 0, collector);
  collector.ApplyTypes(exchange.connection().types());

  for (std::uint32_t i = 0; i < count; ++i) {
    v1::BatchEntry& entry = *response.add_entries();
    Fallible<v1::Result> result = collector.Release(i);
    if (std::optional<Failure>& failure = failures[i]) {
      *entry.mutable_failure() = std::move(*failure);
    } else if (result.ok()) {
      *entry.mutable_result() = std::move(*result);
      continue;
    } else {
      SetOutcome(result.failure(), v1::OUTCOME_COMMITTED, exchange.setup().read_only);
      *entry.mutable_failure() = std::move(result.failure());
    }
    entry.mutable_failure()->set_statement_index(i);
  }
  Fit(max_bytes, exchange.setup().read_only, response);
  co_return std::nullopt;
}

}  // namespace pgkeel
