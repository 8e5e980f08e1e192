// A Batch whose statements each commit or fail alone.
#include "server/calls/calls.h"

#include <algorithm>
#include <utility>

#include "server/exchange/flights.h"
#include "server/results/result_collector.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

// Unlike clear_notices(), this frees their memory.
void DropNotices(Failure& failure) {
  failure.mutable_notices()->DeleteSubrange(0, failure.notices_size());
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

// Runs each statement in a transaction of its own, and fills in `failures` for those that fail.
// `next` ends as the first that was not seen through.
Task<Stopped> FlyEach(Exchange& exchange, Statements statements, ResultCollector& collector,
                      std::vector<std::optional<Failure>>& failures, std::size_t max_bytes,
                      std::uint32_t& next) {
  const std::uint32_t count = Count(statements);
  // What follows an error is sent again, so after one, flights start small and then double:
  // the bytes sent stay in proportion to the batch however many statements fail.
  std::uint32_t window = count;
  Stopped stop;
  std::size_t failure_bytes = 0;
  bool found_alone = false;
  while (next < count) {
    const std::uint32_t first = next;
    const bool alone =
        std::exchange(found_alone, false) || IsKnownToStandAlone(exchange, statements[first]);
    std::uint32_t end = first + 1;
    if (alone) {
      stop = co_await FlyStandalone(exchange, statements[first], first, collector);
    } else {
      while (end < std::min(first + window, count) &&
             !IsKnownToStandAlone(exchange, statements[end]))
        ++end;
      stop = co_await FlyRange(exchange, statements, first, end, /*independent=*/true, collector);
    }
    next = std::max(next, exchange.progress().committed());
    window = std::max(2 * (next - first), 8U);
    if (next == end) continue;
    if (!stop || !stop->can_continue) break;
    collector.Drop(next);
    found_alone = !alone && IsFoundToStandAlone(exchange, statements[next], *stop);
    if (!found_alone && (alone || !exchange.statements().BlameCache(*stop))) {
      Failure& failure = failures[next].emplace(exchange.Explain(*stop, next, next + 1));
      failure_bytes += failure.ByteSizeLong();
      if (failure_bytes > max_bytes / 4) DropNotices(failure);
      ++next;
    }
    exchange.ResumeAt(next);
    stop.reset();
  }
  co_return stop;
}

}  // namespace

Task<std::optional<Failure>> RunIndependent(Exchange& exchange, Statements statements,
                                            std::size_t max_bytes, Reservation& memory,
                                            v1::BatchResponse& response) {
  const std::uint32_t count = Count(statements);
  const Progress& progress = exchange.progress();
  ResultCollector collector(statements, 0, max_bytes, ResultCollector::OnOverflow::kCarryOn,
                            memory);
  std::vector<std::optional<Failure>> failures(count);

  std::uint32_t next = 0;
  Stopped stop = co_await FlyEach(exchange, statements, collector, failures, max_bytes, next);
  if (stop && next == 0 && exchange.broken() &&
      progress.OutcomeOf(0, 1) == v1::OUTCOME_NOT_EXECUTED)
    co_return exchange.Explain(*stop, 0, 1);
  Stopped unproved = co_await exchange.ConfirmCommits(collector);
  if (unproved) stop = std::move(unproved);
  response.set_incomplete(next < count);
  for (std::uint32_t i = 0; i < count; ++i) {
    if (failures[i] || progress.OutcomeOf(i, i + 1) == v1::OUTCOME_COMMITTED) continue;
    if (!stop) stop = exchange.flight().StopHere();
    Failure& failure = failures[i].emplace(exchange.Explain(*stop, i, i + 1));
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
