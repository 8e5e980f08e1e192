// Knows which calls are running or waiting, adds up their statements, makes their spans, and logs
// the slow ones and those of unknown outcome. Nothing that it shows has a parameter or a literal in
// it.
#ifndef PGKEEL_SERVER_MONITOR_CALL_MONITOR_H_
#define PGKEEL_SERVER_MONITOR_CALL_MONITOR_H_

#include <cstdint>
#include <list>

#include "pgkeel/v1/admin_service.pb.h"
#include "server/context/call.h"
#include "server/monitor/statement_totals.h"
#include "server/telemetry/log.h"
#include "server/telemetry/shared_stats.h"
#include "server/telemetry/traces/tracer.h"

namespace pgkeel {

class CallMonitor {
 public:
  CallMonitor(const Config& config, Tracer& tracer, SharedStats& stats, Log& log);

  // Lists the call, unless it is listed, until it is destroyed or its listing is reset.
  void List(Call& call, TimePoint since);
  // Begins the span of the call or of its next step, which EndWork ends.
  void BeginSpan(Call& call, TimePoint began, std::string_view traceparent = "");
  // Counts the call's work, if it has any that is open. `failure` is null for a success.
  void EndWork(Call& call, const Failure* failure);
  // Counts and logs a failure that a caller is about to get, if its outcome is unknown. EndWork
  // does this, so it is only for the entries of an independent batch.
  void NoteOutcome(Call& call, const Failure& failure);

  v1::ListCallsResponse ListCalls() const;
  v1::ListStatementsResponse ListStatements(const v1::ListStatementsRequest& request) const {
    return totals_.Report(request.limit(), config_.limits.max_response_bytes);
  }
  // Answers once that call is over, or at `deadline`.
  Task<Fallible<v1::CancelCallResponse>> Cancel(Call& admin, std::uint64_t id, TimePoint deadline);

 private:
  Call* Find(std::uint64_t id) const;
  void EndSpan(Call& call, const Failure* failure);
  void LogSlow(const Call& call, Duration taken, const Failure* failure);

  const Config& config_;
  Tracer& tracer_;
  SharedStats& stats_;
  Log& log_;
  std::list<Call*> calls_;
  std::uint64_t last_id_;
  StatementTotals totals_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_MONITOR_CALL_MONITOR_H_
