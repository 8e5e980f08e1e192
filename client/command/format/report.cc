#include "client/command/format/report.h"

#include <fmt/core.h>

#include <cerrno>
#include <chrono>
#include <system_error>

#include "pgkeel/failure.h"
#include "text/duration.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

constexpr std::size_t kLabelWidth = 14;

// Further lines are indented, so that text from the database cannot pose as a field of the report.
std::string Lines(std::string_view text) {
  std::string out;
  for (std::size_t end = text.find('\n'); end != std::string_view::npos; end = text.find('\n')) {
    out += Printable(text.substr(0, end)) + "\n" + std::string(kLabelWidth, ' ');
    text.remove_prefix(end + 1);
  }
  return out + Printable(text) + "\n";
}

std::string Field(std::string_view label, std::string_view text) {
  if (text.empty()) return {};
  return fmt::format("  {:<{}}{}", fmt::format("{}:", label), kLabelWidth - 2, Lines(text));
}

std::string OutcomeField(v1::Outcome outcome) {
  const char* meaning = "it may or may not have been committed";
  if (outcome == v1::OUTCOME_NOT_EXECUTED) meaning = "nothing ran";
  if (outcome == v1::OUTCOME_ROLLED_BACK) meaning = "nothing was committed";
  if (outcome == v1::OUTCOME_COMMITTED) meaning = "it took effect; do not repeat it";
  return Field("Outcome", fmt::format("{} ({})", Name(outcome), meaning));
}

}  // namespace

std::string ShownDuration(const google::protobuf::Duration& duration) {
  return FormatDuration(std::chrono::seconds(duration.seconds()) +
                        std::chrono::microseconds(duration.nanos() / 1000));
}

std::string FailureReport(const v1::Failure& failure, std::string_view location) {
  const v1::Diagnostic& postgres = failure.postgres();
  std::string report;
  for (const v1::Diagnostic& notice : failure.notices()) report += NoticeReport(notice);
  report += fmt::format("pgkeel: [{}] {}", Name(failure.code()), Lines(failure.message()));
  report += location;
  const auto unsaid = [&](const std::string& text) {
    return failure.message().find(text) == std::string::npos ? text : "";
  };
  report += Field("PostgreSQL", unsaid(postgres.message()));
  report += Field("SQLSTATE", unsaid(postgres.sqlstate()));
  report += Field("Detail", postgres.detail());
  if (postgres.hint() != failure.suggestion()) report += Field("Hint", postgres.hint());
  report += Field("Data type", postgres.datatype());
  report += Field("Query", postgres.internal_query());
  report += Field("Context", postgres.context());
  report += OutcomeField(failure.outcome());
  if (failure.has_duration()) report += Field("Took", ShownDuration(failure.duration()));
  if (failure.has_retry_after()) report += Field("Retry in", ShownDuration(failure.retry_after()));
  return report + Field("Suggestion", failure.suggestion());
}

std::string NoticeReport(const v1::Diagnostic& notice) {
  return Printable(notice.severity()) + ": " + Lines(notice.message()) +
         Field("Detail", notice.detail()) + Field("Hint", notice.hint());
}

ExitCode ExitCodeFor(const v1::Failure& failure) {
  if (failure.outcome() == v1::OUTCOME_COMMITTED) return ExitCode::kCommittedWithoutResult;
  if (failure.outcome() != v1::OUTCOME_NOT_EXECUTED &&
      failure.outcome() != v1::OUTCOME_ROLLED_BACK) {
    return ExitCode::kOutcomeUnknown;
  }
  switch (failure.code()) {
    case v1::FAILURE_CODE_QUERY_ERROR:
    case v1::FAILURE_CODE_PERMISSION_DENIED:
      return ExitCode::kRejected;
    case v1::FAILURE_CODE_INVALID_REQUEST:
      return ExitCode::kBadInput;
    case v1::FAILURE_CODE_CONNECTION_FAILED:
    case v1::FAILURE_CODE_POOL_EXHAUSTED:
    case v1::FAILURE_CODE_CIRCUIT_OPEN:
    case v1::FAILURE_CODE_SHUTTING_DOWN:
    case v1::FAILURE_CODE_SPOOL_UNAVAILABLE:
      return ExitCode::kUnavailable;
    case v1::FAILURE_CODE_TIMEOUT:
      return ExitCode::kTimeout;
    default:
      return ExitCode::kOtherFailure;
  }
}

ExitCode ReportFailure(const v1::Failure& failure, Output& err, std::string_view location) {
  err.Print(FailureReport(failure, location));
  return ExitCodeFor(failure);
}

ExitCode ReportBadInput(std::string_view message, Output& err) {
  err.Print("pgkeel: " + Printable(message) + "\n");
  return ExitCode::kBadInput;
}

ExitCode ReportInputFailure(const absl::Status& status, v1::Outcome outcome, Output& err) {
  ReportBadInput(std::string(status.message()), err);
  err.Print(OutcomeField(outcome));
  return absl::IsCancelled(status) ? ExitCode::kOtherFailure : ExitCode::kBadInput;
}

ExitCode ReportOutputError(const Output& out, v1::Outcome writes, Output& err) {
  return ReportWriteError("standard output", out.error(), writes, err);
}

ExitCode ReportWriteError(std::string_view target, int error, v1::Outcome writes, Output& err) {
  // `pgkeel query ... | head` is no fault, as long as no write hangs on it.
  if (error == EPIPE && writes == v1::OUTCOME_UNSPECIFIED) return ExitCode::kPipeClosed;
  err.Print(fmt::format("pgkeel: cannot write to {}: {}\n{}", Printable(target),
                        std::generic_category().message(error),
                        writes == v1::OUTCOME_UNSPECIFIED ? "" : OutcomeField(writes)));
  if (writes == v1::OUTCOME_COMMITTED) return ExitCode::kCommittedWithoutResult;
  return writes == v1::OUTCOME_UNKNOWN ? ExitCode::kOutcomeUnknown : ExitCode::kOutputFailed;
}

ExitCode PrintOrReport(std::string_view text, Output& out, Output& err) {
  return out.Print(text) ? ExitCode::kSuccess
                         : ReportOutputError(out, v1::OUTCOME_UNSPECIFIED, err);
}

}  // namespace pgkeel::command
