#include "client/command/run_query.h"

#include <chrono>
#include <memory>
#include <utility>

#include "client/command/format/print_result.h"
#include "client/command/format/report.h"
#include "client/command/format/result_writer.h"
#include "client/command/io/progress_line.h"
#include "client/command/looks_like_read.h"
#include "client/command/script/script.h"

namespace pgkeel::command {
namespace {

using Clock = std::chrono::steady_clock;

std::string RowsSoFar(std::uint64_t rows) { return rows == 0 ? "Running" : Counted(rows, "row"); }

ExitCode ReportQueryFailure(const Source& source, const v1::Failure& failure, Output& err) {
  if (failure.postgres().position() == 0) return ReportFailure(failure, err);
  return ReportFailure(failure, err, FailureLocation(source, {}, failure));
}

// The server would refuse several statements too, but cannot know which subcommand to suggest.
bool HasSeveralStatements(const Source& source) {
  ScriptReader reader("", WholeText(source.text));
  reader.ReadToEnd();
  return !reader.problem().has_value() && reader.plan().statements > 1;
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
  const std::string warnings = WriteResult(arguments, response->result(), out);
  const bool written = out.Flush();
  if (written) err.Print(warnings);
  PrintRemarks(arguments, response->result(), err);
  if (response->info().duplicate()) {
    err.Print("pgkeel: this key had already committed; the result is that of the first run\n");
  }
  return written ? ExitCode::kSuccess : ReportOutputError(out, v1::OUTCOME_COMMITTED, err);
}

// Unspecified if there can have been none.
v1::Outcome OutcomeOfWrites(const Arguments& arguments, const Source& source,
                            const Expected<v1::QueryResponse>& response) {
  if (arguments.call.read_only || LooksLikeRead(source.text)) return v1::OUTCOME_UNSPECIFIED;
  return response.ok() ? v1::OUTCOME_COMMITTED : response.failure().outcome();
}

}  // namespace

ExitCode RunQuery(const Client& client, const Arguments& arguments, const Source& source,
                  Output& out, Output& err) {
  if (HasSeveralStatements(source)) {
    return ReportBadInput("query runs one statement; run several with 'pgkeel script'", err);
  }
  v1::Statement statement = Sql(source.text);
  statement.mutable_params()->Add(arguments.params.begin(), arguments.params.end());
  statement.mutable_param_types()->Add(arguments.param_types.begin(), arguments.param_types.end());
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
    progress.Show(RowsSoFar(rows));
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
      if (!out.is_terminal()) progress.Show(RowsSoFar(rows));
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
  if (written) err.Print(writer->Warnings());
  if (response.ok()) PrintRemarks(arguments, response->result(), err);
  if (!written && (response.ok() || response.failure().code() == v1::FAILURE_CODE_CANCELLED)) {
    return ReportOutputError(out, OutcomeOfWrites(arguments, source, response), err);
  }
  if (response.ok()) return ExitCode::kSuccess;
  const ExitCode code = ReportQueryFailure(source, response.failure(), err);
  if (rows > 0) {
    err.Print("pgkeel: the output is incomplete: the failure came after " + Counted(rows, "row") +
              "\n");
  }
  return code;
}

}  // namespace pgkeel::command
