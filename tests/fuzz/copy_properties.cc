// The command's reading of a file that it loads.
#include <string>
#include <string_view>
#include <vector>

#include "client/command/copy/copy_rows.h"
#include "tests/fuzz/properties.h"

namespace pgkeel::fuzz {
namespace {

using command::Dialect;

// Each row's line and fields, and then the problem.
std::vector<std::string> SplitRows(std::string_view text, const Dialect& dialect,
                                   std::size_t piece) {
  command::RowSplitter splitter(dialect);
  std::vector<std::string> seen;
  const auto add = [&](std::string_view part, bool last) {
    splitter.Add(part, last);
    while (splitter.Next()) {
      seen.push_back(std::to_string(splitter.line()));
      for (const std::string_view field : splitter.fields()) seen.push_back(dialect.Unquote(field));
    }
  };
  InPieces(text, piece, [&](std::string_view part) { add(part, /*last=*/false); });
  add("", /*last=*/true);
  seen.push_back(splitter.problem());
  return seen;
}

}  // namespace

void CheckCopyRows(const std::string& input) {
  for (const Dialect& dialect : {Dialect{}, Dialect{.escape = '\\'}, Dialect{.padded = true},
                                 Dialect{.csv = false, .delimiter = '\t'}}) {
    Holds(SplitRows(input, dialect, 1) == SplitRows(input, dialect, input.size()),
          "how a file is cut changes nothing");
    if (!dialect.csv) continue;
    std::string quoted;
    dialect.AppendQuoted(input, quoted);
    Holds(SplitRows(quoted, dialect, quoted.size()) == std::vector<std::string>{"1", input, ""},
          "a quoted value is read back as one field");
  }
}

}  // namespace pgkeel::fuzz
