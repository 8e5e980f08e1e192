#include "client/command/run_script.h"

#include <fmt/core.h>

#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "absl/strings/match.h"
#include "client/command/archive.h"
#include "client/command/input.h"
#include "client/command/print_result.h"
#include "client/command/report.h"
#include "client/command/result_writer.h"
#include "client/command/script.h"
#include "client/command/script_transaction.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

// Opens the file, and returns the encoding to read it in.
absl::StatusOr<std::string> OpenScript(Input& input, const Arguments& arguments) {
  if (const auto archive = ExplainArchiveFolder(arguments.file)) {
    return absl::InvalidArgumentError(arguments.file + " " + *archive);
  }
  if (absl::Status opened = input.Open(/*rewindable=*/true); !opened.ok()) return opened;
  if (const auto archive = ExplainArchive(input.head())) {
    return absl::InvalidArgumentError(input.name() + " " + *archive);
  }
  if (!arguments.encoding.empty()) return arguments.encoding;
  std::string declared = DeclaredEncoding(input.head());
  // SQL_ASCII says nothing about the bytes. Most often they are UTF-8.
  if (declared.empty() || absl::EqualsIgnoreCase(declared, "SQL_ASCII")) return std::string();
  if (NamesUtf8(declared) || Transcoder::ToUtf8From(declared).has_value()) return declared;
  return absl::InvalidArgumentError(fmt::format(
      "{} is in the encoding {}, which cannot be converted here; dump it again with pg_dump "
      "--encoding=UTF8",
      input.name(), ClipUtf8(declared, 40)));
}

ScriptReader ReaderOf(Input& input, const std::string& encoding) {
  return {input.short_name(),
          [text = std::make_shared<TextInput>(input, encoding)] { return text->Read(); }};
}

// `ending` says what became of the run.
ExitCode ReportProblem(const ScriptProblem& problem, const char* ending, Output& err) {
  ReportBadInput((problem.place.empty() ? "" : problem.place + ": ") + problem.message, err);
  err.Print(problem.excerpt + ending);
  return problem.cancelled ? ExitCode::kOtherFailure : ExitCode::kBadInput;
}

// Runs a statement and prints its result. Returns the exit code if the script cannot go on.
std::optional<ExitCode> RunStatement(ScriptTransaction& transaction, ScriptReader& reader,
                                     const ScriptStatement& step, const Arguments& arguments,
                                     Output& out, Output& err) {
  std::unique_ptr<ResultWriter> writer;
  std::string copy_location;  // the window moves on with the data
  StepOptions options;
  options.on_rows = [&](const v1::Result& part) {
    if (writer == nullptr && !part.rows().empty()) {
      writer =
          MakeWriter(arguments, std::vector(part.columns().begin(), part.columns().end()), out);
    }
    for (const v1::Row& row : part.rows()) writer->Add(row);
    return out.FlushIfFull();
  };
  options.copy_from = [&]() -> Expected<std::string> {
    if (copy_location.empty()) copy_location = FailureLocation(reader.window(), step, {});
    const std::string_view data = reader.NextCopyData();
    if (reader.problem().has_value()) return v1::Failure();
    return std::string(data);
  };
  if (!step.has_copy_data) options.copy_from = nullptr;

  v1::Statement statement = Sql(step.sql);
  statement.set_max_rows(arguments.max_rows);
  const Expected<v1::Result> result = transaction.Execute(std::move(statement), options);
  if (result.ok()) {
    PrintRemarks(arguments, *result, err);
    if (writer != nullptr) {
      writer->Finish(*result);
    } else if (arguments.format == Format::kTable || !result->columns().empty()) {
      WriteResult(arguments, *result, out);
    }
  } else if (writer != nullptr) {
    writer->Abandon();
  }
  const bool written = out.Flush();
  if (reader.problem().has_value() || (written && result.ok())) return std::nullopt;
  transaction.Rollback();
  if (!written) return ReportOutputError(out, v1::OUTCOME_ROLLED_BACK, err);
  v1::Failure failure = result.failure();
  failure.set_outcome(v1::OUTCOME_ROLLED_BACK);  // of the script, whatever this statement did
  return ReportFailure(
      failure, err,
      copy_location.empty() ? FailureLocation(reader.window(), step, failure) : copy_location);
}

ExitCode RunChecked(const Client& client, const Arguments& arguments, const ScriptPlan& plan,
                    ScriptReader reader, Output& out, Output& err) {
  CallOptions options = arguments.call;
  options.read_only = options.read_only || plan.read_only;
  options.deferrable = options.deferrable || plan.deferrable;
  if (options.isolation == v1::ISOLATION_UNSPECIFIED) options.isolation = plan.isolation;
  const auto begun = ScriptTransaction::Begin(client, options, plan.needs_session);
  if (!begun.ok()) return ReportFailure(begun.failure(), err);
  ScriptTransaction& transaction = **begun;

  while (const std::optional<ScriptStatement> step = reader.Next()) {
    if (const auto code = RunStatement(transaction, reader, *step, arguments, out, err)) {
      return *code;
    }
  }
  std::optional<ScriptProblem> problem = reader.problem();
  if (!problem.has_value() && reader.plan().statements != plan.statements) {
    problem = {.message = reader.window().name + " changed while it ran"};
  }
  if (problem.has_value()) {
    transaction.Rollback();
    return ReportProblem(*problem, "The script was rolled back.\n", err);
  }

  const std::string count = Counted(plan.statements, "statement");
  if (plan.roll_back) {
    transaction.Rollback();
    err.Print("Rolled back " + count + ", as the script asks.\n");
    return ExitCode::kSuccess;
  }
  const Expected<std::vector<v1::Diagnostic>> notices = transaction.Commit();
  if (!notices.ok()) {
    return ReportFailure(notices.failure(), err, "  At the commit, after the last statement.\n");
  }
  for (const v1::Diagnostic& notice : *notices) err.Print(NoticeReport(notice));
  err.Print("Committed " + count + ".\n");
  return ExitCode::kSuccess;
}

}  // namespace

// The file is read twice, so that all of it is checked before any of it runs.
ExitCode RunScript(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  Input input(arguments.file, arguments.call.stop);
  const absl::StatusOr<std::string> encoding = OpenScript(input, arguments);
  if (!encoding.ok()) return ReportBadInput(std::string(encoding.status().message()), err);
  ScriptPlan plan;
  {
    ScriptReader check = ReaderOf(input, *encoding);
    check.ReadToEnd();
    if (const std::optional<ScriptProblem>& problem = check.problem()) {
      return ReportProblem(*problem, problem->place.empty() ? "" : "Nothing was run.\n", err);
    }
    plan = check.plan();
  }
  // It is what a failed export leaves. A file of comments is taken to be empty on purpose.
  if (plan.blank) return ReportBadInput(input.short_name() + " is empty", err);
  if (const absl::Status rewound = input.Rewind(); !rewound.ok()) {
    return ReportBadInput(std::string(rewound.message()), err);
  }
  return RunChecked(client, arguments, plan, ReaderOf(input, *encoding), out, err);
}

}  // namespace pgkeel::command
