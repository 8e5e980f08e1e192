// Prints rows that were merged from the answers of several replicas.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_PRINT_MERGED_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_PRINT_MERGED_H_

#include <string>
#include <vector>

#include "absl/strings/str_join.h"
#include "client/command/arguments/arguments.h"
#include "client/command/format/print_result.h"
#include "client/command/format/report.h"
#include "client/command/operate/replica_set.h"
#include "text/utf8.h"

namespace pgkeel::command {

// A table ends with the replicas that it is from. The remarks and the failures go to `err`.
template <typename Response>
ExitCode PrintMerged(const std::vector<ReplicaAnswer<Response>>& answers, const v1::Result& listing,
                     const std::vector<std::string>& remarks, const Arguments& arguments,
                     Output& out, Output& err) {
  const std::vector<std::string> replicas = Answerers(answers);
  if (replicas.empty()) return ReportFailures(answers, err);
  const std::string warnings = WriteResult(arguments, listing, out);
  const std::string footer = "From " + Counted(replicas.size(), "replica") + ": " +
                             Printable(absl::StrJoin(replicas, ", ")) + "\n";
  const ExitCode printed =
      PrintOrReport(arguments.format == Format::kTable ? footer : "", out, err);
  err.Print(warnings);
  for (const std::string& remark : remarks) err.Print("pgkeel: " + Printable(remark) + "\n");
  const ExitCode failed = ReportFailures(answers, err);
  return failed != ExitCode::kSuccess ? failed : printed;
}

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_PRINT_MERGED_H_
