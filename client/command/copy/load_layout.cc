#include "client/command/copy/load_layout.h"

#include <fmt/core.h>
#include <utf8proc.h>

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <string>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_replace.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

using Fields = std::vector<LoadField>;

constexpr std::string_view kUsualDelimiters = ",;\t|";

// The head's first rows as one dialect reads them, without those that are empty.
struct HeadSample {
  Dialect dialect;
  std::vector<std::string> first;  // its values
  std::uint64_t first_line = 0;
  bool even = true;  // every row has as many fields
  std::string problem;
};

HeadSample TakeSample(std::string_view text, bool whole, const Dialect& dialect,
                      std::uint64_t line) {
  constexpr int kRows = 100;
  HeadSample sample{.dialect = dialect};
  RowSplitter rows(dialect, line);
  rows.Add(text, whole);
  for (int count = 0; count < kRows && rows.Next(); ++count) {
    if (std::ranges::all_of(rows.fields(), &std::string_view::empty)) continue;
    if (sample.first.empty()) {
      for (const auto field : rows.fields()) sample.first.push_back(dialect.Unquote(field));
      sample.first_line = rows.line();
    }
    sample.even = sample.even && rows.fields().size() == sample.first.size();
  }
  sample.problem = rows.problem();
  sample.even = sample.even && sample.problem.empty();
  return sample;
}

// Removes a line, and returns it without its end.
std::string_view TakeLine(std::string_view& text) {
  const std::string_view line = text.substr(0, text.find_first_of("\r\n"));
  text.remove_prefix(line.size());
  text.remove_prefix(text.starts_with("\r\n") ? 2 : std::min<std::size_t>(text.size(), 1));
  return line;
}

// The character of Excel's "sep=;", which some programs quote.
std::optional<char> DeclaredDelimiter(std::string_view line) {
  if (line.size() == 7 && line.starts_with('"') && line.ends_with('"')) line = line.substr(1, 5);
  if (line.size() != 5 || !absl::StartsWithIgnoreCase(std::string(line), "sep=")) {
    return std::nullopt;
  }
  return line.back();
}

// "Full Name " and "full_name" are the same to a person. So are "État" and "état", however their
// accents are composed, and whatever invisible characters they have.
std::string LooseName(const std::string& name) {
  const std::unique_ptr<utf8proc_uint8_t, void (*)(void*)> folded(
      utf8proc_NFKC_Casefold(reinterpret_cast<const utf8proc_uint8_t*>(name.c_str())), std::free);
  if (folded == nullptr) return name;  // it is not UTF-8
  // The capital of a Turkish i folds to an i with a second dot.
  std::string loose = absl::StrReplaceAll(reinterpret_cast<const char*>(folded.get()),
                                          {{"i\u0307", "i"}, {"-", " "}, {"_", " "}});
  absl::RemoveExtraAsciiWhitespace(&loose);
  return loose;
}

const CopyColumn* FindColumn(const std::vector<CopyColumn>& columns, const std::string& name) {
  const auto exact = std::ranges::find(columns, name, &CopyColumn::name);
  if (exact != columns.end()) return &*exact;
  const auto alike = [loose = LooseName(name)](const CopyColumn& column) {
    return LooseName(column.name) == loose;
  };
  if (std::ranges::count_if(columns, alike) != 1) return nullptr;
  return &*std::ranges::find_if(columns, alike);
}

std::string NoSuchColumn(const std::string& name, const std::vector<CopyColumn>& columns) {
  return fmt::format("\"{}\", which is not among the columns to load ({})", ClipUtf8(name, 64),
                     ClipUtf8(absl::StrJoin(NamesOf(columns), ", "), 300));
}

absl::StatusOr<std::vector<CopyColumn>> ChosenColumns(const CopyArguments& copy,
                                                      const std::vector<CopyColumn>& table) {
  if (copy.columns.empty()) return table;
  std::vector<CopyColumn> chosen;
  for (const std::string& name : copy.columns) {
    const CopyColumn* column = FindColumn(table, name);
    if (column == nullptr) {
      return absl::InvalidArgumentError("--columns has " + NoSuchColumn(name, table));
    }
    chosen.push_back(*column);
  }
  return chosen;
}

absl::StatusOr<Fields> MatchHeader(const HeadSample& sample, const CopyArguments& copy,
                                   const std::vector<CopyColumn>& columns) {
  if (sample.first.empty()) {
    return absl::InvalidArgumentError(sample.problem.empty() ? "there is no header, and no data"
                                                             : sample.problem);
  }
  const std::string has = fmt::format("the header on line {} has ", sample.first_line);
  Fields fields;
  std::vector<const CopyColumn*> taken;
  for (const std::string& name : sample.first) {
    const CopyColumn* column = FindColumn(columns, name);
    const bool ignored = std::ranges::count(copy.ignored, LooseName(name), LooseName) > 0;
    if (ignored || (column == nullptr && LooseName(name).empty())) {
      fields.push_back({.ignored = ignored});
      continue;
    }
    if (column == nullptr) {
      return absl::InvalidArgumentError(
          has + NoSuchColumn(name, columns) +
          ". If the line is data, give --no-header; if it is a title, --skip; to leave the field "
          "out, --ignore; to load by "
          "position, --header with --columns");
    }
    if (std::ranges::count(taken, column) > 0) {
      return absl::InvalidArgumentError(has + "the column \"" + column->name + "\" twice");
    }
    taken.push_back(column);
    fields.push_back({.column = *column});
  }
  if (taken.empty()) return absl::InvalidArgumentError(has + "no names");
  return fields;
}

const HeadSample& Widest(const std::vector<HeadSample>& samples) {
  return *std::ranges::max_element(samples, {}, [](const auto& one) { return one.first.size(); });
}

// As in "id, name, city".
bool IsPadded(const HeadSample& header) {
  return header.dialect.csv && header.first.size() > 1 &&
         std::all_of(header.first.begin() + 1, header.first.end(),
                     [](const std::string& name) { return name.starts_with(' '); });
}

// The delimiter is the one under which the header names columns.
absl::Status ByName(const std::vector<HeadSample>& samples, const CopyArguments& copy,
                    const std::vector<CopyColumn>& columns, LoadLayout& layout) {
  for (const HeadSample& sample : samples) {
    absl::StatusOr<Fields> fields = MatchHeader(sample, copy, columns);
    if (!fields.ok()) continue;
    layout.dialect = sample.dialect;
    layout.dialect.padded = IsPadded(sample);
    layout.fields = *std::move(fields);
    if (copy.columns.empty() || NamesOf(layout.columns()) == NamesOf(columns)) return {};
    return absl::InvalidArgumentError(
        "the header and --columns differ; leave out --columns to go by the header, or add "
        "--header to go by --columns");
  }
  return MatchHeader(Widest(samples), copy, columns).status();
}

// The delimiter is the one that gives every row a field for each column.
absl::Status ByPosition(const std::vector<HeadSample>& samples,
                        const std::vector<CopyColumn>& columns, LoadLayout& layout) {
  for (const CopyColumn& column : columns) layout.fields.push_back({.column = column});
  if (columns.size() <= 1) return {};
  const auto fits = [&](const HeadSample& sample) {
    return sample.even && sample.first.size() == columns.size();
  };
  if (std::ranges::count_if(samples, fits) > 1) {
    return absl::InvalidArgumentError(
        "more than one of , ; | and tab could separate its fields; say which with --delimiter");
  }
  const auto fitting = std::ranges::find_if(samples, fits);
  layout.dialect = (fitting != samples.end() ? *fitting : Widest(samples)).dialect;
  return {};
}

}  // namespace

std::vector<CopyColumn> LoadLayout::columns() const {
  std::vector<CopyColumn> named;
  for (const LoadField& field : fields) {
    if (field.column.has_value()) named.push_back(*field.column);
  }
  return named;
}

absl::StatusOr<LoadLayout> FindLayout(std::string_view head, bool whole, const CopyArguments& copy,
                                      const std::vector<CopyColumn>& table) {
  const absl::StatusOr<std::vector<CopyColumn>> columns = ChosenColumns(copy, table);
  if (!columns.ok()) return columns.status();
  LoadLayout layout{.dialect = Dialect::Of(copy), .header = copy.has_header()};

  std::string_view rows = head;
  std::optional<char> delimiter = copy.delimiter;
  for (; layout.preamble_lines < copy.skip_lines && !rows.empty(); ++layout.preamble_lines) {
    TakeLine(rows);
  }
  if (rows.empty() && !whole) return absl::InvalidArgumentError("--skip reaches past 256 KiB");
  std::string_view after = rows;
  if (const auto declared = DeclaredDelimiter(TakeLine(after)); declared && layout.dialect.csv) {
    delimiter = delimiter.value_or(*declared);
    rows = after;
    ++layout.preamble_lines;
  }
  layout.preamble_bytes = head.size() - rows.size();
  layout.dialect.delimiter = delimiter.value_or(layout.dialect.delimiter);

  std::vector<HeadSample> samples;
  const bool known = delimiter.has_value() || !layout.dialect.csv;
  for (const char c : known ? std::string_view(&layout.dialect.delimiter, 1) : kUsualDelimiters) {
    Dialect dialect = layout.dialect;
    dialect.delimiter = c;
    samples.push_back(TakeSample(rows, whole, dialect, layout.preamble_lines + 1));
  }
  // Unless --header is explicit, a first row that names no columns may be data that would be lost.
  const bool by_name = layout.header && (copy.columns.empty() || !copy.header.has_value());
  absl::Status status =
      by_name ? ByName(samples, copy, *columns, layout) : ByPosition(samples, *columns, layout);
  if (!status.ok()) return status;
  return layout;
}

}  // namespace pgkeel::command
