#include "client/command/run_status.h"

#include <fmt/core.h>

#include <condition_variable>
#include <cstdlib>
#include <mutex>

#include "absl/time/clock.h"
#include "absl/time/time.h"
#include "client/command/display_width.h"
#include "client/command/report.h"
#include "client/command/result_writer.h"
#include "client/command/status_view.h"
#include "text/duration.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

bool CanRedraw(const Output& out) {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): nothing changes the environment.
  const char* const terminal = std::getenv("TERM");
  return out.is_terminal() && terminal != nullptr && std::string_view(terminal) != "dumb";
}

// Overwrites the screen from its top, cut to fit so that it never scrolls. No mode of the terminal
// is changed, so there is nothing to restore however the process ends.
std::string Frame(std::string_view text, Output::Size size) {
  std::string frame = "\x1b[H";
  for (std::size_t row = 1; row < size.rows && !text.empty(); ++row) {
    const std::string_view line = text.substr(0, text.find('\n'));
    frame += FitWidth(line, size.columns - 1);
    frame += "\x1b[K\n";
    text.remove_prefix(std::min(line.size() + 1, text.size()));
  }
  return frame + "\x1b[J";
}

std::string Sample(const Expected<v1::StatsResponse>& stats, const Arguments& arguments,
                   const Output& out) {
  const std::string now = absl::FormatTime("%Y-%m-%dT%H:%M:%SZ", absl::Now(), absl::UTCTimeZone());
  if (arguments.format == Format::kJson) {
    return fmt::format("{{\"time\":\"{}\",\"{}\":{}}}\n", now, stats.ok() ? "stats" : "failure",
                       stats.ok() ? JsonLine(*stats) : JsonLine(stats.failure()));
  }
  if (!CanRedraw(out)) {
    return now + " " + (stats.ok() ? StatsLine(*stats) : Describe(stats.failure())) + "\n";
  }
  const std::string body = stats.ok() ? StatsView(*stats)
                                      : "No answer; still trying.\n" +
                                            Printable(stats.failure().message()) + "\n" +
                                            Printable(stats.failure().suggestion());
  return Frame(
      fmt::format("{}  {}  every {}, Ctrl-C to stop\n\n{}", Printable(arguments.client.address),
                  now, FormatDuration(arguments.interval), body),
      out.TerminalSize());
}

// It carries on while the service is away: a restart is what one watches for.
ExitCode Watch(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const CallOptions options = PromptOptions(arguments);
  if (arguments.format == Format::kTable && CanRedraw(out)) {
    out.buffer().append(out.TerminalSize().rows, '\n');  // moves the screen into the scrollback
  }
  std::mutex mutex;
  std::unique_lock lock(mutex);
  std::condition_variable_any pause;
  while (true) {
    const auto next = std::chrono::steady_clock::now() + arguments.interval;
    const Expected<v1::StatsResponse> stats = client.Stats(options);
    if (options.stop.stop_requested()) return ExitCode::kSuccess;
    const ExitCode code = PrintOrReport(Sample(stats, arguments, out), out, err);
    if (code != ExitCode::kSuccess) return code;
    pause.wait_until(lock, options.stop, next, [] { return false; });
  }
}

}  // namespace

CallOptions PromptOptions(const Arguments& arguments) {
  CallOptions options = arguments.call;
  options.timeout = options.timeout.value_or(std::chrono::seconds(3));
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
