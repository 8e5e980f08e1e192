#include "client/command/run_sql.h"

#include <fmt/core.h>

#include <algorithm>
#include <chrono>
#include <memory>
#include <variant>

#include "client/command/display_width.h"
#include "client/command/report.h"
#include "client/command/result_writer.h"
#include "client/command/script.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

using Clock = std::chrono::steady_clock;

// One line on a terminal's standard error, rewritten in place and erased at the end.
class ProgressLine {
 public:
  explicit ProgressLine(Output& err) : err_(err) {}

  void Show(std::uint64_t rows) {
    if (!err_.is_terminal()) return;
    const auto seconds = std::chrono::round<std::chrono::seconds>(Clock::now() - started_).count();
    const std::string text = rows == 0 ? fmt::format("Running, {}s", seconds)
                                       : fmt::format("{}, {}s", Counted(rows, "row"), seconds);
    width_ = std::max(width_, text.size());
    err_.Print(fmt::format("\r{:<{}}", text, width_));
  }

  void Erase() {
    // Two more for the "^C" that a terminal echoes.
    if (width_ > 0) err_.Print("\r" + std::string(width_ + 2, ' ') + "\r");
    width_ = 0;
  }

 private:
  Output& err_;
  Clock::time_point started_ = Clock::now();
  std::size_t width_ = 0;
};

std::unique_ptr<ResultWriter> MakeWriter(const Arguments& arguments, Columns columns, Output& out) {
  switch (arguments.format) {
    case Format::kCsv:
      return MakeCsvWriter(columns,
                           {.guard_formulas = !arguments.raw, .for_terminal = out.is_terminal()},
                           out.buffer());
    case Format::kJson:
      return MakeJsonWriter(columns, {.quote_numbers = arguments.quote_numbers}, out.buffer());
    case Format::kTable:
      break;
  }
  return MakeTableWriter(columns, out.buffer());
}

// The notices, and what a table says in its footer but CSV and JSON have no place for.
void PrintRemarks(const Arguments& arguments, const v1::Result& result, Output& err) {
  for (const v1::Diagnostic& notice : result.notices()) err.Print(NoticeReport(notice));
  if (arguments.format == Format::kTable) return;
  if (result.columns().empty()) err.Print(Printable(result.command_tag()) + "\n");
  if (result.truncated()) {
    err.Print("pgkeel: --max-rows left out all but the first " +
              Counted(arguments.max_rows, "row") + "\n");
  }
}

std::string Location(const Source& source, std::size_t offset) {
  return "  At " + source.Place(offset) + ":\n" + source.Excerpt(offset);
}

// Where PostgreSQL pointed, or else the start of the statement.
std::size_t FailureOffset(const Source& source, const ScriptStatement& statement,
                          const v1::Failure& failure) {
  const std::size_t position = failure.postgres().position();
  if (position <= statement.added) return statement.offset;
  return statement.offset + SkipCharacters(std::string_view(source.text).substr(statement.offset),
                                           position - 1 - statement.added);
}

ExitCode ReportQueryFailure(const Source& source, const v1::Failure& failure, Output& err) {
  if (failure.postgres().position() == 0) return ReportFailure(failure, err);
  return ReportFailure(failure, err, Location(source, FailureOffset(source, {}, failure)));
}

// The server would refuse several statements too, but cannot know which subcommand to suggest.
bool HasSeveralStatements(const Source& source) {
  const std::variant<Script, SqlProblem> parsed = ParseScript(source.text);
  const Script* script = std::get_if<Script>(&parsed);
  return script != nullptr && script->statements.size() > 1;
}

// Appends a result that came in one piece.
void WriteResult(const Arguments& arguments, const v1::Result& result, Output& out) {
  const std::vector<v1::Column> columns(result.columns().begin(), result.columns().end());
  const std::unique_ptr<ResultWriter> writer = MakeWriter(arguments, columns, out);
  for (const v1::Row& row : result.rows()) {
    writer->Add(row);
    out.FlushIfFull();
  }
  writer->Finish(result);
}

// Streams have no keys, so the result comes whole.
ExitCode RunKeyed(const Client& client, const Arguments& arguments, const Source& source,
                  v1::Statement statement, Output& out, Output& err) {
  const Expected<v1::QueryResponse> response = client.Query(std::move(statement), arguments.call);
  if (!response.ok()) {
    const ExitCode code = ReportQueryFailure(source, response.failure(), err);
    if (code == ExitCode::kOutcomeUnknown) {
      err.Print("pgkeel: running this again with the same key is safe\n");
    }
    return code;
  }
  if (response->info().write_state() == v1::WRITE_STATE_BUFFERED) {
    err.Print(
        "pgkeel: buffered, and not yet applied; 'pgkeel get-write' says what becomes of it\n");
    return ExitCode::kSuccess;
  }
  WriteResult(arguments, response->result(), out);
  const bool written = out.Flush();
  PrintRemarks(arguments, response->result(), err);
  if (response->info().duplicate()) {
    err.Print("pgkeel: this key had already committed; the result is that of the first run\n");
  }
  return written ? ExitCode::kSuccess : ReportOutputError(out, v1::OUTCOME_COMMITTED, err);
}

}  // namespace

ExitCode RunQuery(const Client& client, const Arguments& arguments, const Source& source,
                  Output& out, Output& err) {
  if (HasSeveralStatements(source)) {
    return ReportBadInput("query runs one statement; run several with 'pgkeel script'", err);
  }
  v1::Statement statement = Sql(source.text);
  statement.mutable_params()->Add(arguments.params.begin(), arguments.params.end());
  statement.set_max_rows(arguments.max_rows);
  if (!arguments.call.idempotency_key.empty()) {
    return RunKeyed(client, arguments, source, std::move(statement), out, err);
  }

  ProgressLine progress(err);
  std::unique_ptr<ResultWriter> writer;
  std::uint64_t rows = 0;
  // Rows that were held back or buffered must not wait for a slow statement's end.
  const auto catch_up = [&] {
    if (out.is_terminal()) progress.Erase();
    if (writer != nullptr) writer->Flush();
    out.Flush();
  };
  Expected<RowStream> stream = client.StreamQuery(std::move(statement), arguments.call, [&](auto) {
    catch_up();
    progress.Show(rows);
  });
  if (!stream.ok()) {
    progress.Erase();
    return ReportQueryFailure(source, stream.failure(), err);
  }

  writer = MakeWriter(arguments, stream->columns(), out);
  Clock::time_point next_update = Clock::now() + std::chrono::seconds(1);
  for (const v1::Row& row : *stream) {
    if (out.is_terminal()) progress.Erase();
    writer->Add(row);
    ++rows;
    if (const Clock::time_point now = Clock::now(); now >= next_update) {
      next_update = now + std::chrono::milliseconds(250);
      catch_up();
      if (!out.is_terminal()) progress.Show(rows);
    }
    if (!out.FlushIfFull()) {
      stream->Cancel();
      break;
    }
  }
  const Expected<v1::QueryResponse> response = stream->Finish();
  progress.Erase();

  if (response.ok()) {
    writer->Finish(response->result());
  } else {
    writer->Abandon();
  }
  const bool written = out.Flush();
  if (response.ok()) PrintRemarks(arguments, response->result(), err);
  if (!written && (response.ok() || response.failure().code() == v1::FAILURE_CODE_CANCELLED)) {
    v1::Outcome writes = response.ok() ? v1::OUTCOME_COMMITTED : response.failure().outcome();
    if (arguments.call.read_only || LooksLikeRead(source.text)) writes = v1::OUTCOME_UNSPECIFIED;
    return ReportOutputError(out, writes, err);
  }
  if (response.ok()) return ExitCode::kSuccess;
  const ExitCode code = ReportQueryFailure(source, response.failure(), err);
  if (rows > 0) {
    err.Print("pgkeel: the output is incomplete: the failure came after " + Counted(rows, "row") +
              "\n");
  }
  return code;
}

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
      return ReportFailure(failure, err, Location(source, FailureOffset(source, step, failure)));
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
  err.Print("Committed " + count + ".\n");
  return ExitCode::kSuccess;
}

}  // namespace pgkeel::command
