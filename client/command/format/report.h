// What the command says on standard error, and the exit code that goes with it.
#ifndef PGKEEL_CLIENT_COMMAND_FORMAT_REPORT_H_
#define PGKEEL_CLIENT_COMMAND_FORMAT_REPORT_H_

#include <string>
#include <string_view>

#include "absl/status/status.h"
#include "client/command/exit_code.h"
#include "client/command/io/output.h"
#include "pgkeel/v1/failure.pb.h"

namespace pgkeel::command {

// To the microsecond.
std::string ShownDuration(const google::protobuf::Duration& duration);

// The failure's notices come first, as they did in the database.
// `location` is whole lines, already printable, that show where in the SQL it happened.
std::string FailureReport(const v1::Failure& failure, std::string_view location = {});
std::string NoticeReport(const v1::Diagnostic& notice);

ExitCode ExitCodeFor(const v1::Failure& failure);

// Each of these prints its report and returns the exit code.
ExitCode ReportFailure(const v1::Failure& failure, Output& err, std::string_view location = {});
ExitCode ReportBadInput(std::string_view message, Output& err);
// For an error of the input, or a stop while it was read. `outcome` is what became of the run.
ExitCode ReportInputFailure(const absl::Status& status, v1::Outcome outcome, Output& err);
// `out` has failed. `writes` is the outcome of the call's writes, or UNSPECIFIED if it had none.
ExitCode ReportOutputError(const Output& out, v1::Outcome writes, Output& err);
ExitCode ReportWriteError(std::string_view target, int error, v1::Outcome writes, Output& err);

// Prints the text of a call that wrote nothing to the database.
ExitCode PrintOrReport(std::string_view text, Output& out, Output& err);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_FORMAT_REPORT_H_
