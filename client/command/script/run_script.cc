#include "client/command/script/run_script.h"

#include <fmt/core.h>

#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "absl/strings/match.h"
#include "client/command/format/print_result.h"
#include "client/command/format/report.h"
#include "client/command/format/result_writer.h"
#include "client/command/io/archive.h"
#include "client/command/io/input.h"
#include "client/command/script/script.h"
#include "client/command/script/script_transaction.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

constexpr const char* kActiveTransaction = "25001";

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

ScriptReader ReaderOf(Input& input, const std::string& encoding, const Arguments& arguments,
                      Output* warnings) {
  return {input.short_name(),
          [text = std::make_shared<TextInput>(input, encoding, warnings)] { return text->Read(); },
          arguments.no_transaction ? ScriptMode::kAsWritten : ScriptMode::kOneTransaction};
}

// `ending` says what became of the run.
ExitCode ReportProblem(const ScriptProblem& problem, const char* ending, Output& err) {
  ReportBadInput((problem.place.empty() ? "" : problem.place + ": ") + problem.message, err);
  err.Print(problem.excerpt + ending);
  return problem.cancelled ? ExitCode::kOtherFailure : ExitCode::kBadInput;
}

// What became of the writes of a run that stops at this statement. Without a transaction around the
// script, it speaks only of the statement, or of the block that the statement is in.
v1::Outcome OutcomeOnStopping(const ScriptTransaction& transaction, const Arguments& arguments,
                              const Expected<v1::Result>& result) {
  if (!arguments.no_transaction) return v1::OUTCOME_ROLLED_BACK;
  if (!result.ok()) return result.failure().outcome();
  return transaction.in_block() ? v1::OUTCOME_ROLLED_BACK : v1::OUTCOME_COMMITTED;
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
  std::string warnings;
  if (result.ok()) {
    PrintRemarks(arguments, *result, err);
    if (writer != nullptr) {
      writer->Finish(*result);
      warnings = writer->Warnings();
    } else if (arguments.format == Format::kTable || !result->columns().empty()) {
      warnings = WriteResult(arguments, *result, out);
    }
  } else if (writer != nullptr) {
    writer->Abandon();
  }
  const bool written = out.Flush();
  if (written) err.Print(warnings);
  if (reader.problem().has_value() || (written && result.ok())) return std::nullopt;
  const v1::Outcome outcome = OutcomeOnStopping(transaction, arguments, result);
  transaction.Rollback();
  if (!written) return ReportOutputError(out, outcome, err);
  v1::Failure failure = result.failure();
  failure.set_outcome(outcome);
  if (failure.postgres().sqlstate() == kActiveTransaction && !arguments.no_transaction) {
    failure.set_suggestion("If it cannot run in a transaction, give --no-transaction.");
  }
  return ReportFailure(
      failure, err,
      copy_location.empty() ? FailureLocation(reader.window(), step, failure) : copy_location);
}

// Runs every statement, and counts in `settled` those that no rollback can undo any more. Returns
// the exit code if the script did not reach its end.
std::optional<ExitCode> RunStatements(ScriptTransaction& transaction, ScriptReader& reader,
                                      const ScriptPlan& plan, const Arguments& arguments,
                                      std::uint64_t& settled, Output& out, Output& err) {
  while (const std::optional<ScriptStatement> step = reader.Next()) {
    if (const auto code = RunStatement(transaction, reader, *step, arguments, out, err)) {
      return code;
    }
    if (!transaction.in_block() && !reader.problem().has_value()) {
      settled = reader.plan().statements;
    }
  }
  std::optional<ScriptProblem> problem = reader.problem();
  if (!problem.has_value() && reader.plan().statements != plan.statements) {
    problem = {.message = reader.window().name + " changed while it ran"};
  }
  if (!problem.has_value()) return std::nullopt;
  transaction.Rollback();
  return ReportProblem(*problem, arguments.no_transaction ? "" : "The script was rolled back.\n",
                       err);
}

ExitCode RunAsWritten(const Client& client, const Arguments& arguments, const ScriptPlan& plan,
                      ScriptReader reader, Output& out, Output& err) {
  const auto opened = ScriptTransaction::OpenWithoutBegin(client, arguments.call);
  if (!opened.ok()) return ReportFailure(opened.failure(), err);
  std::uint64_t settled = 0;
  const auto code = RunStatements(**opened, reader, plan, arguments, settled, out, err);
  if (!code.has_value()) {
    (*opened)->Rollback();  // ends the session, in which no block is open
    err.Print("Ran " + Counted(plan.statements, "statement") + ".\n");
    return ExitCode::kSuccess;
  }
  if (settled == 0 && code != ExitCode::kCommittedWithoutResult) return *code;
  err.Print(fmt::format("The script stopped part-way. Before that it ran {}, whose work stays.\n",
                        Counted(settled, "statement")));
  // The other codes promise that all was committed, or nothing.
  return code == ExitCode::kOutcomeUnknown ? *code : ExitCode::kPartlyDone;
}

ExitCode RunInTransaction(const Client& client, const Arguments& arguments, const ScriptPlan& plan,
                          ScriptReader reader, Output& out, Output& err) {
  CallOptions options = arguments.call;
  options.read_only = options.read_only || plan.read_only;
  options.deferrable = options.deferrable || plan.deferrable;
  if (options.isolation == v1::ISOLATION_UNSPECIFIED) options.isolation = plan.isolation;
  const auto begun = ScriptTransaction::Begin(client, options, plan.needs_session);
  if (!begun.ok()) return ReportFailure(begun.failure(), err);
  ScriptTransaction& transaction = **begun;

  std::uint64_t settled = 0;
  if (const auto code = RunStatements(transaction, reader, plan, arguments, settled, out, err)) {
    return *code;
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
    ScriptReader check = ReaderOf(input, *encoding, arguments, &err);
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
  const auto run = arguments.no_transaction ? RunAsWritten : RunInTransaction;
  return run(client, arguments, plan, ReaderOf(input, *encoding, arguments, nullptr), out, err);
}

}  // namespace pgkeel::command
