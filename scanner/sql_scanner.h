// Finds the tokens of SQL text with PostgreSQL's own scanner, through libpg_query. Unlike the
// grammar, the scanner is the same in every supported version and does not recurse, so new syntax
// and deep nesting are both harmless. It needs many times the memory of its input.
#ifndef PGKEEL_SCANNER_SQL_SCANNER_H_
#define PGKEEL_SCANNER_SQL_SCANNER_H_

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace pgkeel {

struct SqlToken {
  std::size_t offset = 0;
  // Exact for words and punctuation. Of a quoted token it may be only the start.
  std::string_view text;
  std::string_view extent;  // all of it, and the space up to the next token or comment
  bool reserved = false;    // a keyword that is not free for every use as a name

  // Compares with punctuation or an unquoted word, given in lower case.
  bool Is(std::string_view word) const;
};

// What is wrong with SQL text, and at which byte.
struct SqlProblem {
  std::size_t offset = 0;
  std::string message;
};

struct Scan {
  std::vector<SqlToken> tokens;  // without comments, and only those before the problem
  std::optional<SqlProblem> problem;
};

// The tokens point into `sql`, which must have no NUL. No grammar is involved and literals are not
// checked, so syntax newer than libpg_query passes.
Scan ScanSql(std::string_view sql);

// Whether libpg_query's grammar takes the text. A newer server may take it if not.
bool IsKnownSyntax(std::string_view sql);

}  // namespace pgkeel

#endif  // PGKEEL_SCANNER_SQL_SCANNER_H_
