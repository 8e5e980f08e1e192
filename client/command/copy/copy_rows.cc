#include "client/command/copy/copy_rows.h"

#include <fmt/core.h>

#include "client/command/sql_names.h"

namespace pgkeel::command {
namespace {

// A quote that is never closed would otherwise gather all the rest of the file.
constexpr std::size_t kMaxRowBytes = std::size_t{256} << 20;
// Far more than a table can have, with room for a spreadsheet's empty ones.
constexpr std::size_t kMaxFields = 100'000;

}  // namespace

Dialect Dialect::Of(const CopyArguments& copy) {
  const bool csv = copy.format == CopyFormat::kCsv;
  const char quote = copy.quote.value_or('"');
  return {.csv = csv,
          .delimiter = copy.delimiter.value_or(csv ? ',' : '\t'),
          .quote = quote,
          .escape = copy.escape.value_or(quote),
          .null = copy.null.value_or(csv ? "" : "\\N")};
}

std::string Dialect::Sql() const {
  const auto character = [](char c) { return QuoteText(std::string(1, c)); };
  const std::string both = "DELIMITER " + character(delimiter) + ", NULL " + QuoteText(null);
  if (!csv) return "FORMAT text, " + both;
  return "FORMAT csv, " + both + ", QUOTE " + character(quote) + ", ESCAPE " + character(escape);
}

std::string Dialect::Unquote(std::string_view field) const {
  if (!IsQuoted(field)) return std::string(field);
  field = field.substr(1, field.size() - 2);
  std::string value;
  for (std::size_t i = 0; i < field.size(); ++i) {
    if (field[i] == escape && i + 1 < field.size() &&
        (field[i + 1] == escape || field[i + 1] == quote)) {
      ++i;
    }
    value += field[i];
  }
  return value;
}

void Dialect::AppendQuoted(std::string_view value, std::string& out) const {
  out += quote;
  for (const char c : value) {
    if (c == quote || c == escape) out += escape;
    out += c;
  }
  out += quote;
}

void RowSplitter::Add(std::string_view text, bool last) {
  text_.erase(0, row_start_);
  at_ -= std::exchange(row_start_, 0);
  text_ += text;
  last_ = last;
}

bool RowSplitter::Next() {
  if (!problem_.empty()) return false;
  if (after_return_ && at_ < text_.size()) {
    if (text_[at_] == '\n') row_start_ = ++at_;
    after_return_ = false;
  }
  while (ScanField()) {
    if (text_[at_] != dialect_.delimiter) {
      TakeRow();
      after_return_ = text_[at_] == '\r';
      row_start_ = ++at_;
      return true;
    }
    if (field_ends_.size() == kMaxFields) return Stop("has over 100,000 fields");
    field_ends_.push_back(at_++ - row_start_);
    state_ = State::kFieldStart;
  }
  if (!problem_.empty() || row_start_ == text_.size()) return false;
  if (!last_ && at_ - row_start_ <= kMaxRowBytes) return false;
  inner_lines_ = 0;
  if (!last_) return Stop("starts a row of over 256 MiB; is a quote left open?");
  if (state_ == State::kQuoted || state_ == State::kAfterEscape) {
    return Stop("starts a row with a quote that is never closed; is the file cut short?");
  }
  TakeRow();
  row_start_ = at_;
  return true;
}

inline RowSplitter::State RowSplitter::After(State state, char c, const Dialect& dialect) {
  if (state == State::kQuoted) {
    if (c == dialect.quote) return State::kAfterQuote;
    return c == dialect.escape ? State::kAfterEscape : State::kQuoted;
  }
  if (state == State::kAfterEscape) return State::kQuoted;
  if (state == State::kAfterBackslash) return State::kPlain;
  if (c == dialect.delimiter || c == '\n' || c == '\r') return State::kFieldEnd;
  if (!dialect.csv) return c == '\\' ? State::kAfterBackslash : State::kPlain;
  if (state == State::kAfterQuote) {
    return c == dialect.quote && c == dialect.escape ? State::kQuoted : State::kStrayText;
  }
  if (c == dialect.quote) return state == State::kPlain ? State::kStrayQuote : State::kQuoted;
  return c == ' ' && dialect.padded ? state : State::kPlain;
}

bool RowSplitter::ScanField() {
  // Local copies keep the loop in registers.
  const std::string_view text = text_;
  State state = state_;
  std::size_t at = at_;
  for (; at < text.size(); ++at) {
    state = After(state, text[at], dialect_);
    if (state == State::kFieldEnd || state == State::kStrayQuote || state == State::kStrayText)
      break;
    if (text[at] == '\n') ++inner_lines_;
  }
  state_ = state;
  at_ = at;
  if (at == text.size() || state == State::kFieldEnd) return at < text.size();
  if (text.substr(row_start_).starts_with(kByteOrderMark)) return Stop(kJoinedAtMark);
  Stop(state == State::kStrayQuote ? "has a quote in a field that does not start with one"
                                   : "has text after the quote that closes a field");
  problem_ +=
      "; enclose the whole field in quotes and double those inside it, or check --delimiter, "
      "--quote and --escape";
  return false;
}

bool RowSplitter::Stop(const char* what) {
  problem_ = fmt::format("line {} {}", next_line_ + inner_lines_, what);
  return false;
}

void RowSplitter::TakeRow() {
  row_ = std::string_view(text_).substr(row_start_, at_ - row_start_);
  field_ends_.push_back(row_.size());
  fields_.clear();
  std::size_t start = 0;
  for (const std::size_t end : field_ends_) {
    while (dialect_.padded && start < end && row_[start] == ' ') ++start;
    fields_.push_back(row_.substr(start, end - start));
    start = end + 1;
  }
  field_ends_.clear();
  state_ = State::kFieldStart;
  line_ = next_line_;
  next_line_ += 1 + std::exchange(inner_lines_, 0);
}

}  // namespace pgkeel::command
