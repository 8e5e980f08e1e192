#include "client/command/arguments/service_subcommands.h"

#include "text/number.h"

namespace pgkeel::command {
namespace {

void AddGetWrite(CommandLine& line) {
  CLI::App& app =
      line.AddAction(Action::kGetWrite, "get-write", "Say what became of a keyed write");
  line.options.AddText(app, "key", "KEY", "The write's idempotency key", line.arguments.key)
      ->required();
  line.options.AddText(app, "--caller", "NAME", "For an admin: the caller whose key it is",
                       line.arguments.caller);
  line.AddStatusFormat(app);
}

void AddStats(CommandLine& line) {
  CLI::App& app =
      line.AddAction(Action::kStats, "stats", "Show the pool and the service's counters");
  line.AddStatusFormat(app);
  line.options.AddFlag(app, "-w,--watch", "Keep showing them, until Ctrl-C", line.arguments.watch);
  line.AddInterval(app)->needs("--watch");
}

void AddProbe(CommandLine& line) {
  CLI::App& app = line.AddAction(Action::kProbe, "probe",
                                 "Exit with 0 if the service is serving; needs no token");
  line.options.Add(app, "--service", "NAME",
                   "pgkeel.v1.DatabaseService also requires the database to be up",
                   [&line](const std::string& name) { line.arguments.service = name; });
}

void AddDeadLetterChoice(CommandLine& line, CLI::App& app) {
  line.options
      .Add(app, "ids", "ID", "Dead letters, by the ids that 'spool list' shows",
           [&line](const std::string& text) {
             const std::uint64_t id = ParseNumber<std::uint64_t>(text).value_or(0);
             if (id == 0) throw BadValue("'" + text + "' is not a dead letter's id");
             line.arguments.ids.push_back(id);
           })
      ->expected(1, -1)
      ->allow_extra_args();
  line.options.AddFlag(app, "--all", "Every dead letter", line.arguments.all);
}

void AddSpool(CommandLine& line) {
  CLI::App& spool =
      line.AddAction(Action::kSpoolStatus, "spool", "Show or manage a replica's buffered writes");
  spool.require_subcommand(0, 1);
  line.AddStatusFormat(spool);
  const auto add = [&](Action action, const std::string& name, const std::string& help) {
    CLI::App* app = &line.AddAction(action, name, help, &spool);
    line.AddStatusFormat(*app);
    return app;
  };
  add(Action::kSpoolStatus, "status", "Show the backlog (the default)");
  add(Action::kSpoolList, "list", "List the dead letters");
  CLI::App& retry = *add(Action::kSpoolRetry, "retry", "Put dead letters back in the backlog");
  AddDeadLetterChoice(line, retry);
  line.options.AddFlag(retry, "--even-if-expired",
                       "Also those past the key retention, which could then be applied twice",
                       line.arguments.even_if_expired);
  AddDeadLetterChoice(line, *add(Action::kSpoolDrop, "drop", "Delete dead letters for good"));
  add(Action::kSpoolAdopt, "adopt",
      "Replay a spool that was made for another database into this one");
}

void AddPauseAndResume(CommandLine& line) {
  CLI::App& pause =
      line.AddAction(Action::kPause, "pause",
                     "Hold new calls back on every replica, and wait until none has a connection");
  line.options.Add(pause, "--limit", "DURATION",
                   "The pause ends by itself after this long (default: 60s)",
                   [&line](const std::string& text) {
                     line.arguments.pause_limit = PositiveDuration("--limit", text);
                   });
  line.AddStatusFormat(pause);
  line.AddStatusFormat(line.AddAction(Action::kResume, "resume", "End the pause on every replica"));
}

void AddCallsAndCancel(CommandLine& line) {
  line.AddRowFormat(line.AddAction(Action::kCalls, "calls",
                                   "List the running and waiting calls of every replica"));
  CLI::App& cancel = line.AddAction(Action::kCancel, "cancel", "Stop a call for good");
  line.options
      .Add(cancel, "id", "ID", "The call, by the id that 'calls' shows",
           [&line](const std::string& text) {
             const auto id = ParseNumber<std::uint64_t>(text);
             if (!id.has_value()) {
               throw BadValue("'" + text + "' is not a call's id, which 'pgkeel calls' shows");
             }
             line.arguments.call_id = *id;
           })
      ->required();
  line.AddStatusFormat(cancel);
}

void AddConfigAndReload(CommandLine& line) {
  line.AddRowFormat(line.AddAction(Action::kConfig, "config",
                                   "Show every replica's settings, and where they differ"));
  line.AddStatusFormat(
      line.AddAction(Action::kReload, "reload",
                     "Have every replica read its settings, callers file and credentials again"));
}

void AddTop(CommandLine& line) {
  CLI::App& app = line.AddAction(
      Action::kTop, "top", "Show the statements that take the most time, and the running calls");
  line.AddStatusFormat(app);
  CLI::Option* watch = line.options.AddFlag(
      app, "-w,--watch", "Keep showing them until Ctrl-C, as on a terminal", line.arguments.watch);
  line.options
      .Add(app, "--count", "N", "Stop after N samples (default: 1, unless on a terminal)",
           [&line](const std::string& text) {
             line.arguments.count = PositiveNumber("--count", text);
           })
      ->excludes(watch);
  line.AddInterval(app);
  line.options.Add(app, "--max-rows", "N",
                   "Show at most N statements (default: 20 in a table, all in JSON)",
                   [&line](const std::string& text) {
                     line.arguments.max_rows = PositiveNumber("--max-rows", text);
                   });
}

}  // namespace

void AddServiceSubcommands(CommandLine& line) {
  AddGetWrite(line);
  line.AddStatusFormat(
      line.AddAction(Action::kHealth, "health", "Show how the service stands with its database"));
  AddStats(line);
  AddTop(line);
  AddCallsAndCancel(line);
  line.AddRowFormat(
      line.AddAction(Action::kCallers, "callers",
                     "Show each caller's login, limits and use of the replicas' pools"));
  AddConfigAndReload(line);
  AddPauseAndResume(line);
  line.AddStatusFormat(
      line.AddAction(Action::kResetPool, "reset-pool", "Replace the pool's connections"));
  AddProbe(line);
  AddSpool(line);
}

}  // namespace pgkeel::command
