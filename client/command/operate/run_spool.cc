#include "client/command/operate/run_spool.h"

#include <string>

#include "client/command/format/report.h"
#include "client/command/format/result_writer.h"
#include "client/command/operate/run_status.h"
#include "client/command/operate/status_view.h"

namespace pgkeel::command {
namespace {

// Prints the answer to a call that has changed the spool.
ExitCode PrintChange(const google::protobuf::Message& response, const std::string& text,
                     const Arguments& arguments, Output& out, Output& err) {
  if (out.Print((arguments.format == Format::kJson ? JsonLine(response) : text) + "\n")) {
    return ExitCode::kSuccess;
  }
  return ReportOutputError(out, v1::OUTCOME_COMMITTED, err);
}

ExitCode ExitCodeOf(v1::WriteState state) {
  switch (state) {
    case v1::WRITE_STATE_COMMITTED:
      return ExitCode::kSuccess;
    case v1::WRITE_STATE_BUFFERED:
      return ExitCode::kStillBuffered;
    case v1::WRITE_STATE_DEAD_LETTER:
      return ExitCode::kRejected;
    case v1::WRITE_STATE_NOT_FOUND:
      return ExitCode::kNotFound;
    default:
      return ExitCode::kOutcomeUnknown;
  }
}

}  // namespace

ExitCode RunGetWrite(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const Expected<v1::GetWriteResponse> write =
      client.GetWriteOf(arguments.caller, arguments.key, arguments.call);
  if (!write.ok()) {
    // This failure's own exit code would say that nothing was committed, which nobody knows.
    ReportFailure(write.failure(), err);
    return ExitCode::kOutcomeUnknown;
  }
  const bool json = arguments.format == Format::kJson;
  const ExitCode code =
      PrintOrReport((json ? JsonLine(*write) : Name(write->state())) + "\n", out, err);
  if (!json && write->has_failure()) err.Print(FailureReport(write->failure()));
  return code == ExitCode::kSuccess ? ExitCodeOf(write->state()) : code;
}

ExitCode RunSpoolStatus(const Client& client, const Arguments& arguments, Output& out,
                        Output& err) {
  const Expected<v1::StatsResponse> stats = client.Stats(PromptOptions(arguments));
  if (!stats.ok()) return ReportFailure(stats.failure(), err);
  if (!stats->has_spool()) {
    return ReportBadInput("the service has no spool; PGKEEL_SPOOL_DIR gives it one", err);
  }
  const v1::SpoolStats& spool = stats->spool();
  return PrintOrReport(
      arguments.format == Format::kJson ? JsonLine(spool) + "\n" : SpoolView(spool), out, err);
}

ExitCode RunSpoolList(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const bool json = arguments.format == Format::kJson;
  v1::ListDeadLettersRequest request;
  std::uint64_t count = 0;
  for (bool more = true; more;) {
    const Expected<v1::ListDeadLettersResponse> page =
        client.ListDeadLetters(request, arguments.call);
    if (!page.ok()) return ReportFailure(page.failure(), err);
    std::string text;
    for (const v1::DeadLetter& letter : page->dead_letters()) {
      text += (json ? JsonLine(letter) : DeadLetterView(letter)) + "\n";
      request.set_after_id(letter.id());
      ++count;
    }
    if (const ExitCode code = PrintOrReport(text, out, err); code != ExitCode::kSuccess)
      return code;
    more = page->more() && !page->dead_letters().empty();
  }
  return PrintOrReport(json ? "" : "(" + Counted(count, "dead letter") + ")\n", out, err);
}

ExitCode RunSpoolRetry(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  v1::RetryDeadLettersRequest request;
  request.mutable_ids()->Add(arguments.ids.begin(), arguments.ids.end());
  request.set_all(arguments.all);
  request.set_even_if_expired(arguments.even_if_expired);
  const auto response = client.RetryDeadLetters(request, arguments.call);
  if (!response.ok()) return ReportFailure(response.failure(), err);
  const ExitCode code = PrintChange(
      *response, "Put " + Counted(response->retried(), "dead letter") + " back in the backlog.",
      arguments, out, err);
  if (response->expired() == 0) return code;
  err.Print("pgkeel: left " + Counted(response->expired(), "dead letter") +
            " older than the key retention, which could be applied twice; check the database, then "
            "use --even-if-expired\n");
  return ExitCode::kOtherFailure;
}

ExitCode RunSpoolDrop(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  v1::DropDeadLettersRequest request;
  request.mutable_ids()->Add(arguments.ids.begin(), arguments.ids.end());
  request.set_all(arguments.all);
  const auto response = client.DropDeadLetters(request, arguments.call);
  if (!response.ok()) return ReportFailure(response.failure(), err);
  return PrintChange(*response, "Dropped " + Counted(response->dropped(), "dead letter") + ".",
                     arguments, out, err);
}

ExitCode RunSpoolAdopt(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const auto response = client.AdoptSpool(arguments.call);
  if (!response.ok()) return ReportFailure(response.failure(), err);
  return PrintChange(*response,
                     "The spool now belongs to this database, with " +
                         Counted(response->backlog(), "write") + " to replay.",
                     arguments, out, err);
}

}  // namespace pgkeel::command
