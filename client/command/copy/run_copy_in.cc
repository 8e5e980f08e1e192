#include "client/command/copy/run_copy_in.h"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <functional>
#include <string>
#include <utility>

#include "client/command/copy/load_cleaner.h"
#include "client/command/format/report.h"
#include "client/command/format/result_writer.h"
#include "client/command/io/archive.h"
#include "client/command/io/input.h"
#include "client/command/io/progress_line.h"
#include "client/command/run_deadline.h"
#include "client/command/sql_names.h"
#include "text/number.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

// What to send: a statement, and then its data.
struct Load {
  std::string sql;
  // Appends the next bytes, if there are any yet. False once those were the last.
  std::function<absl::StatusOr<bool>(std::string&)> next;
  std::function<std::string(const v1::Failure&)> locate = [](const v1::Failure&) { return ""; };
};

absl::Status Named(const Input& input, const absl::Status& status) {
  return absl::InvalidArgumentError(input.name() + ": " + std::string(status.message()));
}

// Why a file that starts so is not what it was given as.
std::optional<std::string> ExplainWrongKind(std::string_view head, const CopyArguments& copy) {
  const bool binary = head.starts_with("PGCOPY\n\xFF\r\n");
  if (binary != (copy.format == CopyFormat::kBinary)) {
    if (binary) return "is in PostgreSQL's binary format; give --format binary";
    return "is not in PostgreSQL's binary format";
  }
  const auto has = [&](std::string_view part) { return head.find(part) != std::string_view::npos; };
  if (head.starts_with("\xD0\xCF\x11\xE0") ||
      (head.starts_with("PK\x03\x04") &&
       (has("[Content_Types].xml") || has("xl/") || has("opendocument.spreadsheet")))) {
    return "is a spreadsheet's workbook; save the sheet as CSV";
  }
  return ExplainArchive(head, "copy in TABLE");
}

// PostgreSQL counts the lines that it was sent, and says so as in "COPY t, line 3, column a".
std::string LocateRow(const v1::Failure& failure, const LoadCleaner& cleaner, const Input& input,
                      const CopyArguments& copy) {
  const std::string& context = failure.postgres().context();
  const std::string label = "COPY " + copy.table.back() + ", line ";
  const std::size_t found = context.find(label);
  if (found == std::string::npos) return "";
  const std::string rest = context.substr(found + label.size());
  const auto sent =
      ParseNumber<std::uint64_t>(rest.substr(0, rest.find_first_not_of("0123456789")));
  const auto line = sent.has_value() ? cleaner.FileLine(*sent) : std::nullopt;
  if (!line.has_value() || line == sent) return "";
  return fmt::format("  At {}:{}; PostgreSQL does not count the lines that were left out.\n",
                     Printable(input.short_name()), *line);
}

ExitCode SendLoad(const Client& client, const Arguments& arguments, const RunDeadline& deadline,
                  const Input& input, const Load& load, Output& err) {
  const auto left = deadline.Left();
  if (!left.ok()) return ReportFailure(left.failure(), err);
  CallOptions options = arguments.call;
  options.timeout = *left;
  Expected<CopyWriter> writer = client.CopyIn(load.sql, options);
  if (!writer.ok()) return ReportFailure(writer.failure(), err);

  ProgressLine progress(err);
  std::string bytes;
  while (true) {
    bytes.clear();
    const absl::StatusOr<bool> more = load.next(bytes);
    if (!more.ok()) {
      progress.Erase();
      return ReportInputFailure(more.status(), v1::OUTCOME_ROLLED_BACK, err);
    }
    if (!writer->Write(bytes).ok() || !*more) break;
    progress.ShowBytes(input.position(), input.size());
  }
  const Expected<v1::CopyInResponse> response = writer->Commit();  // or a write's failure
  progress.Erase();
  if (!response.ok()) {
    return ReportFailure(response.failure(), err, load.locate(response.failure()));
  }
  for (const v1::Diagnostic& notice : response->notices()) err.Print(NoticeReport(notice));
  err.Print("Loaded " + Counted(response->rows_affected(), "row") + ".\n");
  return ExitCode::kSuccess;
}

ExitCode LoadBinary(const Client& client, const Arguments& arguments, const RunDeadline& deadline,
                    Input& input, Output& err) {
  const CopyArguments& copy = arguments.copy;
  const std::string columns = copy.columns.empty() ? "" : "(" + QuoteNames(copy.columns, ',') + ")";
  std::string tail;
  const auto next = [&](std::string& out) -> absl::StatusOr<bool> {
    absl::StatusOr<std::string> bytes = input.Read();
    if (!bytes.ok()) return bytes.status();
    out = *std::move(bytes);
    tail += out.substr(out.size() - std::min<std::size_t>(out.size(), 2));
    tail.erase(0, tail.size() - 2);
    // PostgreSQL takes a file that is cut between two rows to be whole.
    if (!out.empty() || tail == "\xFF\xFF") return !out.empty();
    return Named(input, absl::InvalidArgumentError("it lacks its end mark; is it cut short?"));
  };
  const std::string sql =
      "COPY " + QuoteNames(copy.table, '.') + columns + " FROM STDIN (FORMAT binary)";
  return SendLoad(client, arguments, deadline, input, {.sql = sql, .next = next}, err);
}

ExitCode LoadText(const Client& client, const Arguments& arguments, const RunDeadline& deadline,
                  Input& input, Output& err) {
  TextInput text(input, arguments.encoding, &err);
  absl::StatusOr<std::string> head = text.Read();
  if (!head.ok()) return ReportInputFailure(head.status(), v1::OUTCOME_NOT_EXECUTED, err);
  const auto table = TableColumns(client, arguments.copy.table, arguments.call);
  if (!table.ok()) return ReportFailure(table.failure(), err);
  absl::StatusOr<LoadLayout> layout =
      FindLayout(*head, input.is_all_head(), arguments.copy, *table);
  if (!layout.ok()) {
    return ReportInputFailure(Named(input, layout.status()), v1::OUTCOME_NOT_EXECUTED, err);
  }

  LoadCleaner cleaner(*std::move(layout), arguments.copy);
  bool first = true;
  const auto next = [&](std::string& out) -> absl::StatusOr<bool> {
    const absl::StatusOr<std::string> piece = std::exchange(first, false) ? head : text.Read();
    if (!piece.ok()) return piece.status();
    const absl::Status cleaned = cleaner.Clean(*piece, /*last=*/piece->empty(), out);
    if (!cleaned.ok()) return Named(input, cleaned);
    return !piece->empty();
  };
  const auto locate = [&](const v1::Failure& failure) {
    return LocateRow(failure, cleaner, input, arguments.copy);
  };
  return SendLoad(client, arguments, deadline, input,
                  {.sql = cleaner.Sql(), .next = next, .locate = locate}, err);
}

}  // namespace

ExitCode RunCopyIn(const Client& client, const Arguments& arguments, Output& err) {
  if (arguments.file == "-" && isatty(STDIN_FILENO) == 1) {
    return ReportBadInput("no data: name a file after the table, or give it on standard input",
                          err);
  }
  const RunDeadline deadline(arguments.call);
  Input input(arguments.file, arguments.call.stop);
  if (const absl::Status opened = input.Open(/*rewindable=*/false); !opened.ok()) {
    return ReportInputFailure(opened, v1::OUTCOME_NOT_EXECUTED, err);
  }
  if (const auto wrong = ExplainWrongKind(input.head(), arguments.copy)) {
    return ReportBadInput(input.name() + " " + *wrong, err);
  }
  return arguments.copy.format == CopyFormat::kBinary
             ? LoadBinary(client, arguments, deadline, input, err)
             : LoadText(client, arguments, deadline, input, err);
}

}  // namespace pgkeel::command
