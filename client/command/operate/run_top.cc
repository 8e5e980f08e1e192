#include "client/command/operate/run_top.h"

#include <algorithm>
#include <utility>

#include "client/command/format/report.h"
#include "client/command/operate/live_screen.h"
#include "client/command/operate/run_status.h"
#include "client/command/operate/top_view.h"

namespace pgkeel::command {
namespace {

Expected<ReplicaActivity> AskActivity(const Client& replica, const CallOptions& options) {
  // All of them: a shape that is low on each replica can be high in the sum.
  Expected<v1::ListStatementsResponse> statements = replica.ListStatements({}, options);
  if (!statements.ok()) return statements.failure();
  const auto taken = std::chrono::steady_clock::now();
  Expected<v1::ListCallsResponse> calls = replica.ListCalls(options);
  if (!calls.ok()) return calls.failure();
  Expected<v1::HealthResponse> health = replica.Health(options);
  if (!health.ok()) return health.failure();
  return ReplicaActivity{.health = *std::move(health),
                         .calls = *std::move(calls),
                         .statements = {.taken = taken, .listed = *std::move(statements)}};
}

// `previous` has the statements of the sample before, and is given this one's.
TopSample TakeTopSample(const ReplicaSet& replicas, const CallOptions& options,
                        StatementSamples& previous) {
  TopSample sample{.replicas = replicas.Ask<ReplicaActivity>(
                       [&](const Client& one, std::size_t) { return AskActivity(one, options); })};
  StatementSamples statements;
  for (const auto& [replica, activity] : sample.replicas) {
    if (!activity.ok()) continue;
    statements[replica] = activity->statements;
    for (const v1::CallReport& call : activity->calls.calls())
      sample.calls.push_back({replica, call});
  }
  SortCalls(sample.calls);
  sample.statements = MergeStatements(statements, previous);
  previous = std::move(statements);
  return sample;
}

std::string TopFrame(const TopSample& sample, const Arguments& arguments, const Output& out) {
  const Output::Size size = out.TerminalSize();
  // Less the title, and the line that the cursor rests on.
  const Output::Size room{.columns = size.columns,
                          .rows = size.rows - std::min<std::size_t>(size.rows, 2)};
  return Frame(FrameTitle(arguments) + TopScreen(sample, arguments.max_rows, room), size);
}

bool TopIsLive(const Arguments& arguments, const Output& out) {
  return arguments.format == Format::kTable && CanRedraw(out) && arguments.count != 1;
}

ExitCode PrintTopSample(const TopSample& sample, bool first, const Arguments& arguments,
                        Output& out, Output& err) {
  if (arguments.format == Format::kJson)
    return PrintOrReport(TopJson(sample, arguments.max_rows), out, err);
  if (!TopIsLive(arguments, out)) {
    return PrintOrReport((first ? "" : "\n") + TopText(sample, arguments.max_rows), out, err);
  }
  if (first) MakeRoom(out);
  return PrintOrReport(TopFrame(sample, arguments, out), out, err);
}

}  // namespace

ExitCode RunTop(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const bool endless = arguments.count == 0 && (TopIsLive(arguments, out) || arguments.watch);
  const CallOptions options = PromptOptions(arguments);
  ReplicaSet replicas(client, options);
  StatementSamples previous;
  // The sample whose failures are reported at the end. A watch outlives restarts, so for one only
  // the last sample counts.
  std::vector<ReplicaAnswer<ReplicaActivity>> judged;
  for (std::uint64_t taken = 1;; ++taken) {
    const auto next = std::chrono::steady_clock::now() + arguments.interval;
    TopSample sample = TakeTopSample(replicas, options, previous);
    if (options.stop.stop_requested()) break;
    if (taken == 1 && previous.empty()) return ReportFailures(sample.replicas, err);

    if (const ExitCode code = PrintTopSample(sample, taken == 1, arguments, out, err);
        code != ExitCode::kSuccess) {
      return code;
    }
    if (endless || previous.size() < sample.replicas.size()) judged = std::move(sample.replicas);
    if (!endless && taken >= arguments.count) return ReportFailures(judged, err);
    SleepUntil(next, options.stop);
    if (options.stop.stop_requested()) break;
    replicas.Refresh(options);
  }
  const ExitCode code = ReportFailures(judged, err);
  return endless || code != ExitCode::kSuccess ? code : ExitCode::kOtherFailure;
}

}  // namespace pgkeel::command
