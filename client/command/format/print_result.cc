#include "client/command/format/print_result.h"

#include <vector>

#include "client/command/format/display_width.h"
#include "client/command/format/report.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

// Where PostgreSQL pointed, or else the start of the statement.
std::size_t FailureOffset(const Source& source, const ScriptStatement& statement,
                          const v1::Failure& failure) {
  const std::size_t position = failure.postgres().position();
  if (position <= statement.added) return statement.offset;
  return statement.offset + SkipCharacters(std::string_view(source.text).substr(statement.offset),
                                           position - 1 - statement.added);
}

}  // namespace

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

std::string WriteResult(const Arguments& arguments, const v1::Result& result, Output& out) {
  const std::vector<v1::Column> columns(result.columns().begin(), result.columns().end());
  const std::unique_ptr<ResultWriter> writer = MakeWriter(arguments, columns, out);
  for (const v1::Row& row : result.rows()) {
    writer->Add(row);
    out.FlushIfFull();
  }
  writer->Finish(result);
  return writer->Warnings();
}

void PrintRemarks(const Arguments& arguments, const v1::Result& result, Output& err) {
  for (const v1::Diagnostic& notice : result.notices()) err.Print(NoticeReport(notice));
  if (arguments.format == Format::kTable) return;
  if (result.columns().empty()) err.Print(Printable(result.command_tag()) + "\n");
  if (result.truncated()) {
    err.Print("pgkeel: --max-rows left out all but the first " +
              Counted(arguments.max_rows, "row") + "\n");
  }
}

std::string FailureLocation(const Source& source, const ScriptStatement& statement,
                            const v1::Failure& failure) {
  const std::size_t offset = FailureOffset(source, statement, failure);
  return "  At " + source.Place(offset) + ":\n" + source.Excerpt(offset);
}

}  // namespace pgkeel::command
