#include "client/command/operate/run_config.h"

#include <algorithm>
#include <string>
#include <vector>

#include "client/command/operate/answer_lines.h"
#include "client/command/operate/config_view.h"
#include "client/command/operate/print_merged.h"
#include "client/command/operate/run_status.h"

namespace pgkeel::command {
namespace {

// A reload is answered once the files have been read, which a network volume can take a while over.
constexpr std::chrono::seconds kReloadTimeout(10);

std::vector<std::string> DescribeReload(const v1::ReloadResponse& reload) {
  std::vector<std::string> lines;
  for (const std::string& change : reload.applied()) lines.push_back("applied " + change);
  if (lines.empty()) lines.emplace_back("no setting in force has changed");
  for (const std::string& name : reload.need_restart()) lines.push_back(name + " needs a restart");
  for (const std::string& warning : reload.warnings()) lines.push_back("warning: " + warning);
  for (const std::string& problem : reload.problems()) lines.push_back("PROBLEM: " + problem);
  return lines;
}

}  // namespace

ExitCode RunConfig(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const CallOptions options = PromptOptions(arguments);
  const ConfigAnswers answers =
      ReplicaSet(client, options).Ask<v1::GetConfigResponse>([&](const Client& one, std::size_t) {
        return one.GetConfig(options);
      });
  return PrintMerged(
      answers, arguments.format == Format::kTable ? ConfigTable(answers) : ConfigRecords(answers),
      ConfigRemarks(answers), arguments, out, err);
}

ExitCode RunReload(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const CallOptions options = PromptOptions(arguments, kReloadTimeout);
  const auto answers =
      ReplicaSet(client, options).Ask<v1::ReloadResponse>([&](const Client& one, std::size_t) {
        return one.Reload(options);
      });
  const bool printed = out.Print(AnswerLines(answers, arguments.format, DescribeReload));
  const ExitCode failed = ReportFailures(answers, err);
  const auto troubled = std::ranges::count_if(answers, [](const auto& answer) {
    return answer.response.ok() && !answer.response->problems().empty();
  });
  if (troubled > 0) {
    err.Print("pgkeel: the reload FAILED on " +
              Counted(static_cast<std::uint64_t>(troubled), "replica") +
              "; what could not be read stays as it was, so mend it and reload again\n");
  }
  if (failed != ExitCode::kSuccess) return failed;
  if (troubled > 0) return ExitCode::kOtherFailure;
  return printed ? ExitCode::kSuccess : ReportOutputError(out, v1::OUTCOME_COMMITTED, err);
}

}  // namespace pgkeel::command
