#include "client/command/operate/run_calls.h"

#include <fmt/core.h>

#include <vector>

#include "client/command/format/listing.h"
#include "client/command/format/print_result.h"
#include "client/command/format/report.h"
#include "client/command/operate/call_view.h"
#include "client/command/operate/replica_set.h"
#include "client/command/operate/run_status.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

// A cancel is answered once the call has ended, which PostgreSQL can take a while over.
constexpr std::chrono::seconds kCancelTimeout(10);

}  // namespace

ExitCode RunCalls(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const CallOptions options = PromptOptions(arguments);
  const auto answers =
      ReplicaSet(client, options).Ask<v1::ListCallsResponse>([&](const Client& one, std::size_t) {
        return one.ListCalls(options);
      });
  std::vector<ReplicaCall> calls;
  std::string remarks;
  bool answered = false;
  for (const auto& [replica, response] : answers) {
    if (!response.ok()) continue;
    answered = true;
    for (const v1::CallReport& call : response->calls()) calls.push_back({replica, call});
    if (response->omitted() > 0) {
      remarks += fmt::format("pgkeel: {} left out {}, since its answer was full\n",
                             Printable(replica), Counted(response->omitted(), "call"));
    }
  }
  if (!answered) return ReportFailures(answers, err);
  SortCalls(calls);
  remarks += WriteResult(
      arguments,
      arguments.format == Format::kTable ? CallTable(calls, CallDetail::kFull) : CallRecords(calls),
      out);
  const ExitCode printed = PrintOrReport("", out, err);
  err.Print(remarks);
  const ExitCode failed = ReportFailures(answers, err);
  return failed != ExitCode::kSuccess ? failed : printed;
}

ExitCode RunCancel(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const CallOptions options = PromptOptions(arguments, kCancelTimeout);
  const auto answers =
      ReplicaSet(client, options).Ask<v1::CancelCallResponse>([&](const Client& one, std::size_t) {
        return one.CancelCall(arguments.call_id, options);
      });
  std::vector<ReplicaCall> cancelled;
  for (const auto& [replica, response] : answers) {
    if (response.ok() && response->found()) cancelled.push_back({replica, response->call()});
  }
  const bool printed =
      cancelled.empty() ||
      out.Print(arguments.format == Format::kJson
                    ? ListingJson(CallRecords(cancelled)) + "\n"
                    : "Cancelled:\n" + ListingTable(CallTable(cancelled, CallDetail::kFull)));
  if (const ExitCode failed = ReportFailures(answers, err); failed != ExitCode::kSuccess)
    return failed;
  if (!printed) return ReportOutputError(out, v1::OUTCOME_COMMITTED, err);
  if (!cancelled.empty()) return ExitCode::kSuccess;
  err.Print(fmt::format("pgkeel: no call has the id {} (asked {}); it may have ended already\n",
                        arguments.call_id, Counted(answers.size(), "replica")));
  return ExitCode::kNotFound;
}

}  // namespace pgkeel::command
