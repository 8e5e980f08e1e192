#include "client/command/command.h"

#include <fcntl.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <variant>

#include "client/command/arguments/arguments.h"
#include "client/command/copy/run_copy_in.h"
#include "client/command/copy/run_copy_out.h"
#include "client/command/format/report.h"
#include "client/command/io/interrupt.h"
#include "client/command/io/source.h"
#include "client/command/operate/run_callers.h"
#include "client/command/operate/run_calls.h"
#include "client/command/operate/run_config.h"
#include "client/command/operate/run_pause.h"
#include "client/command/operate/run_spool.h"
#include "client/command/operate/run_status.h"
#include "client/command/operate/run_top.h"
#include "client/command/run_listen.h"
#include "client/command/run_query.h"
#include "client/command/script/run_script.h"

namespace pgkeel::command {
namespace {

void PrepareStandardStreams() {
  // A closed pipe or a full quota must fail the write, so that the outcome can still be reported.
  static_cast<void>(std::signal(SIGPIPE, SIG_IGN));
  static_cast<void>(std::signal(SIGXFSZ, SIG_IGN));
  // A closed stream's number would go to the next socket, and rows with it. Writes to this
  // read-only stand-in fail as they should.
  for (const int stream : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    if (fcntl(stream, F_GETFD) < 0) open("/dev/null", O_RDONLY);
  }
}

ExitCode Dispatch(const Client& client, const Arguments& arguments, const Source& source,
                  Output& out, Output& err) {
  switch (arguments.action) {
    case Action::kQuery:
      return RunQuery(client, arguments, source, out, err);
    case Action::kScript:
      return RunScript(client, arguments, out, err);
    case Action::kCopyIn:
      return RunCopyIn(client, arguments, err);
    case Action::kCopyOut:
      return RunCopyOut(client, arguments, out, err);
    case Action::kListen:
      return RunListen(client, arguments, out, err);
    case Action::kHealth:
      return RunHealth(client, arguments, out, err);
    case Action::kStats:
      return RunStats(client, arguments, out, err);
    case Action::kTop:
      return RunTop(client, arguments, out, err);
    case Action::kCalls:
      return RunCalls(client, arguments, out, err);
    case Action::kCancel:
      return RunCancel(client, arguments, out, err);
    case Action::kCallers:
      return RunCallers(client, arguments, out, err);
    case Action::kConfig:
      return RunConfig(client, arguments, out, err);
    case Action::kReload:
      return RunReload(client, arguments, out, err);
    case Action::kPause:
      return RunPause(client, arguments, out, err);
    case Action::kResume:
      return RunResume(client, arguments, out, err);
    case Action::kGetWrite:
      return RunGetWrite(client, arguments, out, err);
    case Action::kSpoolStatus:
      return RunSpoolStatus(client, arguments, out, err);
    case Action::kSpoolList:
      return RunSpoolList(client, arguments, out, err);
    case Action::kSpoolRetry:
      return RunSpoolRetry(client, arguments, out, err);
    case Action::kSpoolDrop:
      return RunSpoolDrop(client, arguments, out, err);
    case Action::kSpoolAdopt:
      return RunSpoolAdopt(client, arguments, out, err);
    case Action::kProbe:
      return RunProbe(client, arguments, out, err);
    case Action::kResetPool:
      return RunResetPool(client, arguments, out, err);
  }
  return ExitCode::kOtherFailure;
}

ExitCode RunAction(Arguments& arguments, Output& out, Output& err) {
  // A query is read first, while Ctrl-C still ends the process by itself.
  absl::StatusOr<Source> source = Source{.text = arguments.sql.value_or("")};
  if (arguments.action == Action::kQuery && !arguments.file.empty()) {
    source = ReadSource(arguments.file);
  }
  if (!source.ok()) return ReportBadInput(std::string(source.status().message()), err);

  const Interrupt interrupt(arguments.action == Action::kPause ? kPauseGrace
                                                               : std::chrono::seconds(2));
  arguments.call.stop = interrupt.token();
  const Client client(arguments.client);
  const ExitCode code = Dispatch(client, arguments, *source, out, err);
  if (code != ExitCode::kSuccess) interrupt.DieIfSignalled();
  return code;
}

}  // namespace

int Run(std::span<const char* const> words) {
  PrepareStandardStreams();
  // gRPC's own lines about a failed handshake would only precede the report of it.
  setenv("GRPC_VERBOSITY", "NONE", 0);  // NOLINT(concurrency-mt-unsafe): the only thread so far
  Output out(STDOUT_FILENO);
  Output err(STDERR_FILENO);
  std::variant<Arguments, ExitCode> parsed = ParseArguments(words, out, err);
  if (const ExitCode* code = std::get_if<ExitCode>(&parsed)) return static_cast<int>(*code);
  return static_cast<int>(RunAction(std::get<Arguments>(parsed), out, err));
}

}  // namespace pgkeel::command
