#include "client/command/run_script.h"

#include <fmt/core.h>

#include <utility>
#include <variant>

#include "client/command/print_result.h"
#include "client/command/report.h"
#include "client/command/result_writer.h"
#include "client/command/script.h"
#include "text/utf8.h"

namespace pgkeel::command {

ExitCode RunScript(const Client& client, const Arguments& arguments, const Source& source,
                   Output& out, Output& err) {
  // It is what a failed export leaves. A file of comments is taken to be empty on purpose.
  if (source.text.find_first_not_of(" \t\r\n") == std::string::npos) {
    return ReportBadInput(source.name + " is empty", err);
  }
  const std::variant<Script, SqlProblem> parsed = ParseScript(source.text);
  if (const SqlProblem* problem = std::get_if<SqlProblem>(&parsed)) {
    err.Print(fmt::format("pgkeel: {}: {}\n{}Nothing was run.\n", source.Place(problem->offset),
                          Printable(problem->message), source.Excerpt(problem->offset)));
    return ExitCode::kBadInput;
  }
  const auto& script = std::get<Script>(parsed);
  CallOptions options = arguments.call;
  options.read_only = options.read_only || script.read_only;
  options.deferrable = options.deferrable || script.deferrable;
  if (options.isolation == v1::ISOLATION_UNSPECIFIED) options.isolation = script.isolation;
  Expected<Transaction> transaction = client.Begin(options);
  if (!transaction.ok()) return ReportFailure(transaction.failure(), err);

  for (const ScriptStatement& step : script.statements) {
    v1::Statement statement = Sql(step.sql);
    statement.set_max_rows(arguments.max_rows);
    const Expected<v1::Result> result = transaction->Execute(std::move(statement));
    if (!result.ok()) {
      transaction->Rollback();
      v1::Failure failure = result.failure();
      failure.set_outcome(v1::OUTCOME_ROLLED_BACK);  // of the script, whatever this statement did
      return ReportFailure(failure, err, FailureLocation(source, step, failure));
    }
    PrintRemarks(arguments, *result, err);
    if (arguments.format == Format::kTable || !result->columns().empty()) {
      WriteResult(arguments, *result, out);
    }
    if (!out.Flush()) {
      transaction->Rollback();
      return ReportOutputError(out, v1::OUTCOME_ROLLED_BACK, err);
    }
  }

  const std::string count = Counted(script.statements.size(), "statement");
  if (script.roll_back) {
    transaction->Rollback();
    err.Print("Rolled back " + count + ", as the script asks.\n");
    return ExitCode::kSuccess;
  }
  if (const Expected<void> committed = transaction->Commit(); !committed.ok()) {
    return ReportFailure(committed.failure(), err, "  At the commit, after the last statement.\n");
  }
  for (const v1::Diagnostic& notice : transaction->commit_notices())
    err.Print(NoticeReport(notice));
  err.Print("Committed " + count + ".\n");
  return ExitCode::kSuccess;
}

}  // namespace pgkeel::command
