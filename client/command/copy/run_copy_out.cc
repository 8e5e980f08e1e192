#include "client/command/copy/run_copy_out.h"

#include <cerrno>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "client/command/copy/export_file.h"
#include "client/command/copy/export_formatter.h"
#include "client/command/copy/table_columns.h"
#include "client/command/format/csv_cell.h"
#include "client/command/format/print_result.h"
#include "client/command/format/report.h"
#include "client/command/io/progress_line.h"
#include "client/command/looks_like_read.h"
#include "client/command/run_deadline.h"
#include "client/command/sql_names.h"
#include "scanner/sql_scanner.h"

namespace pgkeel::command {
namespace {

constexpr std::string_view kBeforeQuery = "COPY (";

// The query without a final semicolon, if it will stay inside the parentheses of a COPY.
absl::StatusOr<std::string> EnclosableQuery(const std::string& text) {
  Scan scan = ScanSql(text);
  if (scan.problem.has_value()) return absl::InvalidArgumentError(scan.problem->message);
  std::size_t end = text.size();
  for (; !scan.tokens.empty() && scan.tokens.back().Is(";"); scan.tokens.pop_back()) {
    end = scan.tokens.back().offset;
  }
  int depth = 0;
  for (const SqlToken& token : scan.tokens) {
    if (token.Is(";")) return absl::InvalidArgumentError("it has several statements");
    depth += static_cast<int>(token.Is("(")) - static_cast<int>(token.Is(")"));
    if (depth < 0) break;
  }
  if (depth != 0) return absl::InvalidArgumentError("its parentheses do not match");
  return text.substr(0, end);
}

// COPY itself takes neither a view nor a partitioned table.
Expected<std::string> QueryOfTable(const Client& client, const Arguments& arguments) {
  std::vector<std::string> names = arguments.copy.columns;
  if (names.empty()) {
    const auto columns = TableColumns(client, arguments.copy.table, arguments.call);
    if (!columns.ok()) return columns.failure();
    names = NamesOf(*columns);
  }
  return "SELECT " + QuoteNames(names, ',') + " FROM " + QuoteNames(arguments.copy.table, '.');
}

std::string ExportSql(const std::string& query, const CopyArguments& copy) {
  std::string options =
      copy.format == CopyFormat::kBinary ? "FORMAT binary" : Dialect::Of(copy).Sql();
  if (copy.has_header()) options += ", HEADER";
  if (const auto& quoted = copy.force_quote) {
    options += ", FORCE_QUOTE " + (quoted->empty() ? "*" : "(" + QuoteNames(*quoted, ',') + ")");
  }
  // The query may end in a comment.
  return std::string(kBeforeQuery) + query + "\n) TO STDOUT (" + options + ")";
}

ExitCode ReportExportFailure(const v1::Failure& failure, const CopyArguments& copy, Output& err) {
  if (!copy.table.empty() || failure.postgres().position() == 0) return ReportFailure(failure, err);
  return ReportFailure(
      failure, err,
      FailureLocation({.text = copy.subject}, {.added = kBeforeQuery.size()}, failure));
}

ExitCode Export(CopyReader& reader, const Arguments& arguments, const std::string& query,
                ExportFile& file, Output& err) {
  Output out(file.descriptor());
  ExportFormatter formatter(arguments, out.is_terminal(), out.buffer());
  ProgressLine progress(err);
  absl::Status formatted;
  std::uint64_t total = 0;
  for (std::string_view bytes = reader.Next(); !bytes.empty(); bytes = reader.Next()) {
    formatted = formatter.Add(bytes);
    if (!formatted.ok() || !out.Flush()) {
      reader.Cancel();
      break;
    }
    total += bytes.size();
    if (!out.is_terminal()) progress.ShowBytes(total, 0);
  }
  const Expected<v1::CopyOutResponse> response = reader.Finish();
  progress.Erase();
  const bool written = out.error() == 0;
  if (response.ok() && formatted.ok() && written) {
    file.Keep();
  } else {
    formatter.Abandon();
    out.Flush();
  }

  v1::Outcome writes = response.ok() ? v1::OUTCOME_COMMITTED : response.failure().outcome();
  const bool reads = arguments.call.read_only || LooksLikeRead(query);
  const std::string target = arguments.file == "-" ? "standard output" : arguments.file;
  if (!written || file.error() != 0) {
    return ReportWriteError(target, written ? file.error() : out.error(),
                            reads ? v1::OUTCOME_UNSPECIFIED : writes, err);
  }
  if (!formatted.ok()) {
    ReportBadInput(target + ": " + std::string(formatted.message()), err);
    if (reads) return ExitCode::kBadInput;
    return ReportWriteError(target, EILSEQ, writes, err);
  }
  if (!response.ok()) return ReportExportFailure(response.failure(), arguments.copy, err);
  for (const v1::Diagnostic& notice : response->notices()) err.Print(NoticeReport(notice));
  err.Print(FormulaWarning(formatter.guarded()));
  err.Print("Exported " + Counted(response->rows_affected(), "row") + ".\n");
  return ExitCode::kSuccess;
}

}  // namespace

ExitCode RunCopyOut(const Client& client, const Arguments& arguments, Output& out, Output& err) {
  const CopyArguments& copy = arguments.copy;
  const RunDeadline deadline(arguments.call);
  if (copy.format == CopyFormat::kBinary && arguments.file == "-" && out.is_terminal()) {
    return ReportBadInput("the binary format is not for a terminal; name a file", err);
  }
  std::string query;
  if (copy.table.empty()) {
    absl::StatusOr<std::string> enclosable = EnclosableQuery(copy.subject);
    if (!enclosable.ok()) {
      return ReportBadInput("that is neither a table's name nor one query: " +
                                std::string(enclosable.status().message()),
                            err);
    }
    query = *std::move(enclosable);
  } else {
    Expected<std::string> select = QueryOfTable(client, arguments);
    if (!select.ok()) return ReportFailure(select.failure(), err);
    query = *std::move(select);
  }
  ExportFile file(arguments.file);
  if (file.error() != 0) {
    return ReportWriteError(arguments.file, file.error(), v1::OUTCOME_NOT_EXECUTED, err);
  }

  const auto left = deadline.Left();
  if (!left.ok()) return ReportFailure(left.failure(), err);
  CallOptions options = arguments.call;
  options.timeout = *left;
  Expected<CopyReader> reader = client.CopyOut(ExportSql(query, copy), options);
  if (!reader.ok()) return ReportExportFailure(reader.failure(), copy, err);
  return Export(*reader, arguments, query, file, err);
}

}  // namespace pgkeel::command
