// Writes a result as a table, CSV or JSON, a row at a time and in bounded memory.
#ifndef PGKEEL_CLIENT_COMMAND_FORMAT_RESULT_WRITER_H_
#define PGKEEL_CLIENT_COMMAND_FORMAT_RESULT_WRITER_H_

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "pgkeel/v1/statement.pb.h"

namespace pgkeel::command {

// Appends to a string that must outlive it, and which the caller may empty at any time.
// Nothing is appended before the first row, so an early failure leaves the output empty.
class ResultWriter {
 public:
  ResultWriter() = default;
  ResultWriter(const ResultWriter&) = delete;
  ResultWriter& operator=(const ResultWriter&) = delete;
  virtual ~ResultWriter() = default;

  virtual void Add(const v1::Row& row) = 0;

  // Appends any rows that were held back.
  virtual void Flush() {}

  // The statement succeeded. Only the tag and the counts of `result` are used.
  virtual void Finish(const v1::Result& result) = 0;

  // The statement failed. Rows so far get an ending that no reader mistakes for a whole result.
  virtual void Abandon() = 0;

  // Lines for standard error about values that were not written as they are.
  virtual std::string Warnings() const { return ""; }
};

using Columns = std::span<const v1::Column>;

std::unique_ptr<ResultWriter> MakeTableWriter(Columns columns, std::string& out);

struct CsvStyle {
  bool guard_formulas = true;
  bool for_terminal = false;  // control characters are escaped
};
std::unique_ptr<ResultWriter> MakeCsvWriter(Columns columns, CsvStyle style, std::string& out);

struct JsonStyle {
  bool quote_numbers = false;  // int8 and numeric become strings
};
std::unique_ptr<ResultWriter> MakeJsonWriter(Columns columns, JsonStyle style, std::string& out);

// Text as a JSON string, with nothing that a terminal would act on.
void AppendJsonString(std::string_view text, std::string& out);

// Valid JSON as the same JSON on one line, with nothing that a terminal would act on.
void AppendPrintableJson(std::string_view json, std::string& out);

// "1 row", "2 rows".
inline std::string Counted(std::uint64_t count, const std::string& noun) {
  return std::to_string(count) + " " + noun + (count == 1 ? "" : "s");
}

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_FORMAT_RESULT_WRITER_H_
