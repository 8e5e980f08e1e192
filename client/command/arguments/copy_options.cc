#include "client/command/arguments/copy_options.h"

#include <algorithm>
#include <map>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "client/command/sql_names.h"
#include "text/number.h"
#include "text/transcoder.h"

namespace pgkeel::command {
namespace {

constexpr const char* kLayoutGroup = "The file's layout";

template <typename Value, typename Target>
void AddChoice(OptionTable& options, CLI::App& app, const std::string& name,
               const std::string& choices, const std::string& help,
               std::map<std::string, Value> values, Target& target) {
  options
      .Add(app, name, "WORD", help + ": " + choices,
           [name, choices, values = std::move(values), &target](const std::string& text) {
             const auto found = values.find(absl::AsciiStrToLower(text));
             if (found == values.end()) throw BadValue(name, "'" + text + "' is not " + choices);
             target = found->second;
           })
      ->group(kLayoutGroup);
}

void AddCharacter(OptionTable& options, CLI::App& app, const std::string& name,
                  const std::string& help, std::optional<char>& target) {
  options
      .Add(
          app, name, "CHAR", help,
          [name, &target](const std::string& given) {
            const std::string text =
                given == "\\t" || absl::EqualsIgnoreCase(given, "tab") ? "\t" : given;
            if (text.size() != 1 || !absl::ascii_isascii(text[0]) || text == "\n" || text == "\r") {
              throw BadValue(name, "'" + given + "' is not one ASCII character, or tab");
            }
            target = text[0];
          })
      ->group(kLayoutGroup);
}

std::vector<std::string> ColumnList(const std::string& option, const std::string& text) {
  std::optional<std::vector<std::string>> names = ParseNames(text, ',');
  if (names.has_value()) return *std::move(names);
  throw BadValue(option, "'" + text + R"(' is not a list of columns, such as id,"Full Name")");
}

void AddColumns(OptionTable& options, CLI::App& app, const std::string& name,
                const std::string& help, std::vector<std::string>& target) {
  options
      .Add(app, name, "A,B,...", help,
           [name, &target](const std::string& text) {
             for (std::string& column : ColumnList(name, text)) target.push_back(std::move(column));
           })
      ->group(kLayoutGroup);
}

void RefuseGiven(std::initializer_list<std::pair<const char*, bool>> options,
                 const std::string& why) {
  for (const auto& [name, given] : options) {
    if (given) throw BadValue(name + why);
  }
}

}  // namespace

void AddCopyOptions(OptionTable& options, CLI::App& app, CopyArguments& copy) {
  AddChoice<CopyFormat>(
      options, app, "--format", "csv (default), text or binary", "PostgreSQL's format",
      {{"csv", CopyFormat::kCsv}, {"text", CopyFormat::kText}, {"binary", CopyFormat::kBinary}},
      copy.format);
  AddColumns(options, app, "--columns", "The table's columns that the file has, in its order",
             copy.columns);
  options
      .Add(app, "--header", "", "The first row has the columns' names (default for CSV)",
           [&copy](const std::string&) { copy.header = true; })
      ->group(kLayoutGroup);
  options
      .Add(app, "--no-header", "", "The first row is data",
           [&copy](const std::string&) { copy.header = false; })
      ->group(kLayoutGroup);
  AddCharacter(options, app, "--delimiter", "What separates fields, such as ; or tab",
               copy.delimiter);
  AddCharacter(options, app, "--quote", "CSV: what encloses a field (default: \")", copy.quote);
  AddCharacter(options, app, "--escape", "CSV: what precedes a quote in one (default: the quote)",
               copy.escape);
  options
      .Add(app, "--null", "TEXT", "What stands for NULL (default: an empty field; in text, \\N)",
           [&copy](const std::string& text) { copy.null = text; })
      ->group(kLayoutGroup);
}

void AddCopyInOptions(OptionTable& options, CLI::App& app, CopyArguments& copy) {
  AddColumns(options, app, "--ignore", "Names in the header whose fields are left out",
             copy.ignored);
  AddColumns(options, app, "--force-null", "CSV: columns in which a quoted NULL is NULL too",
             copy.force_null);
  AddColumns(options, app, "--force-not-null", "CSV: columns in which nothing is NULL",
             copy.force_not_null);
  options
      .Add(app, "--skip", "N", "Lines to leave out at the start, such as a title",
           [&copy](const std::string& text) {
             const auto lines = ParseNumber<std::uint64_t>(text);
             if (!lines.has_value()) throw BadValue("--skip", "'" + text + "' is not a number");
             copy.skip_lines = *lines;
           })
      ->group(kLayoutGroup);
  AddChoice<EmptyRows>(
      options, app, "--empty-rows", "refuse (default), skip or load",
      "CSV: rows whose fields are all empty",
      {{"refuse", EmptyRows::kRefuse}, {"skip", EmptyRows::kSkip}, {"load", EmptyRows::kLoad}},
      copy.empty_rows);
  AddChoice<char>(options, app, "--decimal", "point or comma", "The decimal mark in numbers",
                  {{"point", '.'}, {"comma", ','}}, copy.decimal_mark);
  AddChoice<std::string>(options, app, "--date-order", "dmy, mdy or ymd",
                         "How to read a date such as 01/02/03",
                         {{"dmy", "DMY"}, {"mdy", "MDY"}, {"ymd", "YMD"}}, copy.date_order);
}

void AddCopyOutOptions(OptionTable& options, CLI::App& app, CopyArguments& copy) {
  options
      .Add(app, "--force-quote", "A,B,...", "CSV: columns that are always quoted, or *",
           [&copy](const std::string& text) {
             copy.force_quote =
                 text == "*" ? std::vector<std::string>() : ColumnList("--force-quote", text);
           })
      ->group(kLayoutGroup);
  options.AddFlag(app, "--raw", "CSV: put no ' before text that looks like a formula", copy.raw)
      ->group(kLayoutGroup);
  options
      .AddFlag(app, "--bom", "Start with a byte-order mark, by which Excel knows UTF-8",
               copy.byte_order_mark)
      ->group(kLayoutGroup);
}

void CompleteCopy(Arguments& arguments) {
  CopyArguments& copy = arguments.copy;
  if (arguments.file.empty()) arguments.file = "-";
  copy.table = ParseNames(copy.subject, '.').value_or(std::vector<std::string>());
  if (arguments.action == Action::kCopyIn && copy.table.empty()) {
    throw BadValue("'" + copy.subject +
                   R"(' is not a table's name, such as users or app."Order Lines"; the table )"
                   "comes before the file");
  }
  if (copy.table.empty() && !copy.columns.empty()) {
    throw BadValue("--columns is for a table; name a query's columns in the query");
  }
  if (!copy.ignored.empty() && (!copy.has_header() || !copy.columns.empty())) {
    throw BadValue("--ignore needs a header, and does not go with --columns");
  }
  if (copy.format != CopyFormat::kCsv) {
    RefuseGiven({{"--quote", copy.quote.has_value()},
                 {"--escape", copy.escape.has_value()},
                 {"--force-null", !copy.force_null.empty()},
                 {"--force-not-null", !copy.force_not_null.empty()},
                 {"--force-quote", copy.force_quote.has_value()},
                 {"--empty-rows", copy.empty_rows.has_value()},
                 {"--raw", copy.raw}},
                " needs --format csv");
  }
  if (copy.format == CopyFormat::kBinary) {
    RefuseGiven({{"--header", copy.has_header()},
                 {"--delimiter", copy.delimiter.has_value()},
                 {"--null", copy.null.has_value()},
                 {"--skip", copy.skip_lines > 0},
                 {"--decimal", copy.decimal_mark.has_value()},
                 {"--date-order", !copy.date_order.empty()},
                 {"--encoding", !arguments.encoding.empty()},
                 {"--bom", copy.byte_order_mark}},
                " does not go with --format binary");
  }
  if (copy.format == CopyFormat::kCsv && copy.delimiter == copy.quote.value_or('"')) {
    throw BadValue("--delimiter and --quote must differ");
  }
  if (NamesUtf8(arguments.encoding)) arguments.encoding.clear();
  if (copy.byte_order_mark && !arguments.encoding.empty()) {
    throw BadValue("--bom is for UTF-8; --encoding UTF-16 writes a mark by itself");
  }
  for (const auto& [name, value] : arguments.call.settings) {
    if (!absl::EqualsIgnoreCase(name, "DateStyle")) continue;
    if (!copy.date_order.empty()) throw BadValue("give --date-order or --set DateStyle, not both");
    copy.date_order = value;
    return;
  }
  if (!copy.date_order.empty()) arguments.call.settings["DateStyle"] = "ISO, " + copy.date_order;
}

}  // namespace pgkeel::command
