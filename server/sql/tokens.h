// Splits SQL with PostgreSQL's own scanner, through libpg_query. Unlike the grammar, the scanner
// is the same in every supported version and does not recurse, so new syntax and deep nesting are
// both harmless.
#ifndef PGKEEL_SERVER_SQL_TOKENS_H_
#define PGKEEL_SERVER_SQL_TOKENS_H_

#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

namespace pgkeel {

struct Token {
  bool Is(std::string_view expected) const { return word == expected; }

  // A keyword or bare name in lower case, or one character of punctuation. Empty for constants,
  // parameters and quoted names.
  std::string word;
  std::string_view text;  // up to the next token or comment
};

// Only this much is scanned, after any leading comments, which bounds the time on the loop.
inline constexpr std::size_t kMaxScannedBytes = std::size_t{32} << 10;

// The tokens without comments, up to the first that is malformed. They point into `sql`.
std::vector<Token> Tokenize(std::string_view sql);

// What follows leading white space, comments and semicolons.
std::string_view SkipFiller(std::string_view sql);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_TOKENS_H_
