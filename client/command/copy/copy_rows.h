// Finds the rows and fields of COPY's CSV and text formats, a piece at a time.
#ifndef PGKEEL_CLIENT_COMMAND_COPY_COPY_ROWS_H_
#define PGKEEL_CLIENT_COMMAND_COPY_COPY_ROWS_H_

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "client/command/arguments/copy_arguments.h"

namespace pgkeel::command {

inline constexpr std::string_view kByteOrderMark = "\xEF\xBB\xBF";
// What is said of a line that starts with one.
inline constexpr const char* kJoinedAtMark =
    "starts with a byte-order mark; if files were joined, load each by itself";

struct Dialect {
  bool csv = true;
  char delimiter = ',';
  char quote = '"';
  char escape = '"';
  std::string null;
  bool padded = false;  // spaces at the start of a field are no part of it

  // The options, with PostgreSQL's defaults for the rest.
  static Dialect Of(const CopyArguments& copy);

  // The same as options of COPY.
  std::string Sql() const;

  bool IsQuoted(std::string_view field) const { return csv && field.starts_with(quote); }
  // A CSV field without its quotes. One of the text format keeps its backslashes.
  std::string Unquote(std::string_view field) const;
  void AppendQuoted(std::string_view value, std::string& out) const;
};

// A row ends at LF, CRLF or CR. It is stricter than PostgreSQL, which takes a quote in the middle
// of a field to open a quotation, and so can join rows without a word.
class RowSplitter {
 public:
  explicit RowSplitter(Dialect dialect, std::uint64_t first_line = 1)
      : dialect_(std::move(dialect)), next_line_(first_line) {}

  // `last`: no more text follows.
  void Add(std::string_view text, bool last);

  // Moves to the next row. False if it needs more text, is at the end, or has a problem.
  bool Next();

  // These are valid until the next Add() or Next(). A blank line has one empty field.
  const std::vector<std::string_view>& fields() const { return fields_; }  // with their quotes
  std::string_view row() const { return row_; }                            // without its end
  std::uint64_t line() const { return line_; }                             // where it starts

  // Starts with the line. Empty if there is none.
  const std::string& problem() const { return problem_; }

 private:
  enum class State : std::uint8_t {
    kFieldStart,
    kPlain,
    kAfterBackslash,  // in the text format
    kQuoted,
    kAfterEscape,
    kAfterQuote,
    kFieldEnd,
    kStrayQuote,
    kStrayText,  // after a closing quote
  };

  static State After(State state, char c, const Dialect& dialect);
  // Reads up to the end of a field. False at the end of the text, or at a problem.
  bool ScanField();
  bool Stop(const char* what);
  void TakeRow();

  const Dialect dialect_;
  std::string text_;
  bool last_ = false;
  std::size_t row_start_ = 0;
  std::size_t at_ = 0;
  State state_ = State::kFieldStart;
  bool after_return_ = false;
  std::vector<std::size_t> field_ends_;  // from the row's start
  std::uint64_t next_line_;
  std::uint64_t inner_lines_ = 0;  // line feeds within the row so far

  std::vector<std::string_view> fields_;
  std::string_view row_;
  std::uint64_t line_ = 0;
  std::string problem_;
};

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_COPY_COPY_ROWS_H_
