#include "client/command/copy/load_cleaner.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "client/command/copy/value_spelling.h"
#include "client/command/format/result_writer.h"
#include "client/command/sql_names.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

constexpr std::size_t kMaxRememberedLines = 100'000;

// Before version 18, PostgreSQL ends the data at such a line even in CSV, and says nothing.
constexpr std::string_view kEndMarker = "\\.";

bool IsSpaces(std::string_view field) {
  return field.find_first_not_of(' ') == std::string_view::npos;
}

absl::string_view BareField(std::string_view field, const Dialect& dialect) {
  if (dialect.IsQuoted(field)) field = field.substr(1, field.size() - 2);
  return absl::StripAsciiWhitespace(absl::string_view(field.data(), field.size()));
}

// Enough of the text format's escapes to find the quotes and the commas of a value.
std::string WithoutBackslashes(std::string_view field) {
  std::string value;
  for (std::size_t i = 0; i < field.size(); ++i) {
    if (field[i] == '\\') ++i;
    value += field.substr(i, 1);
  }
  return value;
}

}  // namespace

LoadCleaner::LoadCleaner(LoadLayout layout, const CopyArguments& copy)
    : layout_(std::move(layout)),
      copy_(copy),
      rows_(layout_.dialect, layout_.preamble_lines + 1),
      preamble_left_(layout_.preamble_bytes),
      header_left_(layout_.header) {}

std::string LoadCleaner::Sql() const {
  std::string sql = "COPY " + QuoteNames(copy_.table, '.') + " (" +
                    QuoteNames(NamesOf(layout_.columns()), ',') + ") FROM STDIN (" +
                    layout_.dialect.Sql();
  // The header is sent where it can be, so that PostgreSQL's line numbers are the file's.
  if (layout_.header && layout_.dialect.csv) sql += ", HEADER";
  if (!copy_.force_null.empty()) sql += ", FORCE_NULL (" + QuoteNames(copy_.force_null, ',') + ")";
  if (!copy_.force_not_null.empty()) {
    sql += ", FORCE_NOT_NULL (" + QuoteNames(copy_.force_not_null, ',') + ")";
  }
  return sql + ")";
}

absl::Status LoadCleaner::Clean(std::string_view text, bool last, std::string& out) {
  rows_.Add(text.substr(std::exchange(preamble_left_, 0)), last);
  while (rows_.Next()) {
    if (absl::Status status = CleanRow(out); !status.ok()) return status;
  }
  return rows_.problem().empty() ? absl::OkStatus() : absl::InvalidArgumentError(rows_.problem());
}

absl::Status LoadCleaner::CleanRow(std::string& out) {
  const Dialect& dialect = layout_.dialect;
  const std::vector<std::string_view>& fields = rows_.fields();
  const bool empty = std::ranges::all_of(fields, &std::string_view::empty);
  // A blank line can be a row only where there is one column.
  const bool blank = fields.size() == 1 && IsSpaces(fields[0]) &&
                     (layout_.fields.size() > 1 || end_marker_.has_value());
  if (blank || (empty && header_left_)) {
    LeaveOut();
    return {};
  }
  if (std::exchange(header_left_, false)) {
    if (dialect.csv) out += '\n';
    if (!dialect.csv) LeaveOut();
    for (const std::string_view field : fields) header_.emplace_back(BareField(field, dialect));
    return {};
  }
  if (absl::Status status = CheckNotJoined(); !status.ok()) return status;
  if (end_marker_.has_value()) {
    return Refuse(fmt::format("follows the \\. on line {}, which ends the data", *end_marker_));
  }
  if (!dialect.csv && rows_.row() == kEndMarker) {
    end_marker_ = rows_.line();
    return {};
  }
  if (empty && dialect.csv && copy_.empty_rows != EmptyRows::kLoad) {
    if (copy_.empty_rows != EmptyRows::kSkip) {
      return Refuse(
          "has only empty fields; give --empty-rows skip if a spreadsheet left it, or "
          "--empty-rows load if it is a row of NULLs");
    }
    LeaveOut();
    return {};
  }
  return AppendRow(out);
}

absl::Status LoadCleaner::AppendRow(std::string& out) const {
  const Dialect& dialect = layout_.dialect;
  const std::vector<std::string_view>& fields = rows_.fields();
  const std::size_t wanted = layout_.fields.size();
  const auto lacks = [](const LoadField& field) { return field.column.has_value(); };
  if (fields.size() > wanted ||
      std::any_of(layout_.fields.begin() + fields.size(), layout_.fields.end(), lacks)) {
    return Refuse(fmt::format("has {} where {} {} expected, with '{}' as the delimiter",
                              Counted(fields.size(), "field"), wanted, wanted == 1 ? "is" : "are",
                              dialect.delimiter));
  }

  const std::size_t start = out.size();
  for (std::size_t i = 0; i < fields.size(); ++i) {
    if (const std::optional<CopyColumn>& column = layout_.fields[i].column) {
      if (absl::Status status = CleanField(fields[i], *column, out); !status.ok()) return status;
      out += dialect.delimiter;
    } else if (!layout_.fields[i].ignored && !IsSpaces(dialect.Unquote(fields[i]))) {
      return Refuse(fmt::format("has a value in field {}, which has no name in the header", i + 1));
    }
  }
  out.pop_back();
  if (std::string_view(out).substr(start) == kEndMarker) {
    out.resize(start);
    dialect.AppendQuoted(kEndMarker, out);
  }
  out += '\n';
  return {};
}

// Files that were joined end to end keep their marks and their headers, which would become rows.
absl::Status LoadCleaner::CheckNotJoined() const {
  if (layout_.dialect.csv && rows_.row().starts_with(kByteOrderMark)) return Refuse(kJoinedAtMark);
  const std::vector<std::string_view>& fields = rows_.fields();
  if (fields.size() != header_.size()) return {};
  // One word that differs in its case is more likely a value.
  const auto same = [&](absl::string_view a, absl::string_view b) {
    return fields.size() == 1 ? a == b : absl::EqualsIgnoreCase(a, b);
  };
  const absl::string_view first = BareField(fields[0], layout_.dialect);
  if (std::ranges::none_of(header_, [&](const auto& name) { return same(name, first); })) return {};
  std::vector<std::string> names;
  names.reserve(fields.size());
  for (const std::string_view field : fields) names.emplace_back(BareField(field, layout_.dialect));
  if (!std::ranges::is_permutation(names, header_, same)) return {};
  return Refuse(
      "repeats the header; if files were joined, remove it or load each by itself. If it is data, "
      "give --skip 1 --no-header");
}

absl::Status LoadCleaner::CleanField(std::string_view field, const CopyColumn& column,
                                     std::string& out) const {
  const Dialect& dialect = layout_.dialect;
  std::string_view value = dialect.IsQuoted(field) ? field.substr(1, field.size() - 2) : field;
  // Some programs quote every field, and no number or date is empty text.
  const bool is_other = column.type.kind == ColumnType::Kind::kOther;
  if (value.empty() && dialect.null.empty() && !is_other) return {};
  if (is_other || value == dialect.null) {
    out += field;
    return {};
  }
  std::string unescaped;
  if (value.find(dialect.csv ? dialect.escape : '\\') != std::string_view::npos) {
    value = unescaped = dialect.csv ? dialect.Unquote(field) : WithoutBackslashes(field);
  }
  const auto respelt = Respell(value, column.type, copy_, dialect.delimiter);
  if (!respelt.ok()) {
    return Refuse(fmt::format("has \"{}\" for {}, {}", ClipUtf8(value, 64), column.name,
                              std::string(respelt.status().message())));
  }
  const std::optional<std::string>& changed = *respelt;
  if (!changed.has_value()) {
    out += field;
  } else if (dialect.csv) {
    dialect.AppendQuoted(*changed, out);  // its mark may be the delimiter
  } else {
    for (const char c : *changed) out.append(c == dialect.delimiter ? 1 : 0, '\\') += c;
  }
  return {};
}

absl::Status LoadCleaner::Refuse(const std::string& what) const {
  return absl::InvalidArgumentError(fmt::format("line {} {}", rows_.line(), what));
}

void LoadCleaner::LeaveOut() {
  if (left_out_.size() == kMaxRememberedLines) return;
  left_out_.push_back(rows_.line() - layout_.preamble_lines - left_out_.size());
}

std::optional<std::uint64_t> LoadCleaner::FileLine(std::uint64_t sent_line) const {
  const std::size_t before = std::ranges::upper_bound(left_out_, sent_line) - left_out_.begin();
  if (before == kMaxRememberedLines) return std::nullopt;
  return sent_line + layout_.preamble_lines + before;
}

}  // namespace pgkeel::command
