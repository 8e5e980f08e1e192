#include "client/command/operate/run_callers.h"

#include "client/command/operate/caller_view.h"
#include "client/command/operate/print_merged.h"
#include "client/command/operate/run_status.h"

namespace pgkeel::command {

ExitCode RunCallers(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const CallOptions options = PromptOptions(arguments);
  const CallerAnswers answers =
      ReplicaSet(client, options).Ask<v1::ListCallersResponse>([&](const Client& one, std::size_t) {
        return one.ListCallers(options);
      });
  return PrintMerged(
      answers, arguments.format == Format::kTable ? CallerTable(answers) : CallerRecords(answers),
      CallerRemarks(answers), arguments, out, err);
}

}  // namespace pgkeel::command
