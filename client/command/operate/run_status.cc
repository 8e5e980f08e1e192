#include "client/command/operate/run_status.h"

#include <fmt/core.h>

#include "client/command/format/report.h"
#include "client/command/format/result_writer.h"
#include "client/command/operate/live_screen.h"
#include "client/command/operate/status_view.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

// Of `health`, only the pause is shown, which Stats does not have.
std::string Sample(const Expected<v1::StatsResponse>& stats, const v1::HealthResponse& health,
                   const Arguments& arguments, const Output& out) {
  const bool json = arguments.format == Format::kJson;
  if (json && !stats.ok()) {
    return fmt::format("{{\"time\":\"{}\",\"failure\":{}}}\n", SampleTime(),
                       JsonLine(stats.failure()));
  }
  if (json) {
    return fmt::format("{{\"time\":\"{}\",\"stats\":{},{}}}\n", SampleTime(), JsonLine(*stats),
                       PauseJson(health));
  }
  if (!CanRedraw(out)) {
    return SampleTime() + " " + (stats.ok() ? StatsLine(*stats) : Describe(stats.failure())) +
           (health.paused() ? " paused=true\n" : "\n");
  }
  const std::string body = stats.ok() ? PauseView(health) + StatsView(*stats)
                                      : "No answer; still trying.\n" +
                                            Printable(stats.failure().message()) + "\n" +
                                            Printable(stats.failure().suggestion());
  return Frame(FrameTitle(arguments) + "\n" + body, out.TerminalSize());
}

// It carries on while the service is away: a restart is what one watches for.
ExitCode Watch(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const CallOptions options = PromptOptions(arguments);
  if (arguments.format == Format::kTable && CanRedraw(out)) MakeRoom(out);
  while (true) {
    const auto next = std::chrono::steady_clock::now() + arguments.interval;
    const Expected<v1::HealthResponse> health = client.Health(options);
    const Expected<v1::StatsResponse> stats =
        health.ok() ? client.Stats(options) : health.failure();
    if (options.stop.stop_requested()) return ExitCode::kSuccess;
    const ExitCode code = PrintOrReport(
        Sample(stats, stats.ok() ? *health : v1::HealthResponse(), arguments, out), out, err);
    if (code != ExitCode::kSuccess) return code;
    SleepUntil(next, options.stop);
  }
}

}  // namespace

CallOptions PromptOptions(const Arguments& arguments, std::chrono::seconds by_default) {
  CallOptions options = arguments.call;
  options.timeout = options.timeout.value_or(by_default);
  return options;
}

ExitCode RunHealth(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const Expected<v1::HealthResponse> health = client.Health(PromptOptions(arguments));
  if (!health.ok()) return ReportFailure(health.failure(), err);
  const ExitCode code = PrintOrReport(
      arguments.format == Format::kJson ? JsonLine(*health) + "\n" : HealthView(*health), out, err);
  const bool serving = health->state() == v1::LIFECYCLE_STATE_HEALTHY ||
                       health->state() == v1::LIFECYCLE_STATE_DEGRADED ||
                       health->state() == v1::LIFECYCLE_STATE_RECOVERING;
  return serving ? code : ExitCode::kUnavailable;
}

ExitCode RunStats(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  if (arguments.watch) return Watch(client, arguments, out, err);
  const Expected<v1::StatsResponse> stats = client.Stats(PromptOptions(arguments));
  if (!stats.ok()) return ReportFailure(stats.failure(), err);
  return PrintOrReport(
      arguments.format == Format::kJson ? JsonLine(*stats) + "\n" : StatsView(*stats), out, err);
}

ExitCode RunProbe(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const Expected<bool> serving = client.IsServing(arguments.service, PromptOptions(arguments));
  if (!serving.ok()) return ReportFailure(serving.failure(), err);
  const ExitCode code = PrintOrReport(*serving ? "SERVING\n" : "NOT_SERVING\n", out, err);
  return *serving ? code : ExitCode::kUnavailable;
}

ExitCode RunResetPool(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const Expected<v1::ResetPoolResponse> reset = client.ResetPool(arguments.call);
  if (!reset.ok()) return ReportFailure(reset.failure(), err);
  std::string text = fmt::format("Closed {} and opened {}.",
                                 Counted(reset->closed(), "idle connection"), reset->replaced());
  if (reset->deferred() > 0) {
    text += fmt::format(" {} will close when free.", Counted(reset->deferred(), "busy connection"));
  }
  const ExitCode code =
      PrintOrReport((arguments.format == Format::kJson ? JsonLine(*reset) : text) + "\n", out, err);
  if (reset->replaced() >= reset->closed()) return code;
  err.Print("pgkeel: not every connection could be replaced; 'pgkeel health' says why\n");
  return ExitCode::kUnavailable;
}

}  // namespace pgkeel::command
