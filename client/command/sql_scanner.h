// Finds the tokens of SQL text with PostgreSQL's own scanner.
#ifndef PGKEEL_CLIENT_COMMAND_SQL_SCANNER_H_
#define PGKEEL_CLIENT_COMMAND_SQL_SCANNER_H_

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace pgkeel::command {

struct Token {
  std::size_t offset = 0;
  // Exact for words and punctuation. Of a quoted token it may be only the start.
  std::string_view text;

  // Compares with punctuation or an unquoted word, given in lower case.
  bool Is(std::string_view word) const;
};

// What is wrong with SQL text, and at which byte.
struct SqlProblem {
  std::size_t offset = 0;
  std::string message;
};

struct Scan {
  std::vector<Token> tokens;  // without comments, and only those before the problem
  std::optional<SqlProblem> problem;
};

// The tokens point into `sql`, which must have no NUL. No grammar is involved and literals are not
// checked, so syntax newer than libpg_query passes.
Scan ScanSql(std::string_view sql);

// The statement is a query with no clause that writes. A function that it calls still might.
bool LooksLikeRead(std::string_view sql);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_SQL_SCANNER_H_
