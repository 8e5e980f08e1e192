// The words of one statement, in the form in which the classifier asks about them.
#ifndef PGKEEL_SERVER_SQL_TOKENS_H_
#define PGKEEL_SERVER_SQL_TOKENS_H_

#include <cstddef>
#include <initializer_list>
#include <string>
#include <string_view>
#include <vector>

#include "absl/strings/ascii.h"
#include "server/sql/windowed_scan.h"

namespace pgkeel {

inline bool IsWordCharacter(char c) {
  return absl::ascii_isalnum(c) || c == '_' || c == '$' || static_cast<unsigned char>(c) >= 0x80;
}

struct Token {
  bool Is(std::string_view expected) const { return word == expected; }
  std::size_t parameter() const;      // 2 for $2, and 0 for anything but a parameter
  std::string_view Unquoted() const;  // of a dollar-quoted string
  // A string with \' in it, which ends elsewhere on a server without standard_conforming_strings.
  bool IsDoubtfulString() const;

  // A keyword or bare name in lower case, or one character of punctuation. Empty for constants,
  // parameters and quoted names.
  std::string word;
  std::string_view text;  // up to the next token or comment
  bool reserved = false;  // a keyword that is not free for every use as a name
};

// A statement's first tokens without comments, up to any that is malformed, and questions about
// them. They point into `sql`. They fill about one window of the scanner, which bounds the time on
// the loop, but long strings and comments never keep the first few words out.
class Words {
 public:
  using List = std::initializer_list<std::string_view>;

  explicit Words(std::string_view sql);
  explicit Words(const std::vector<SqlToken>& tokens) { Append(tokens); }

  const std::vector<Token>& tokens() const { return tokens_; }
  std::string_view unread() const { return unread_; }  // the text past what was scanned
  bool cut_short() const { return !unread_.empty(); }
  bool malformed() const { return malformed_; }  // as with a string that never ends
  bool HasDoubtfulString() const;

  // Whether token `i` is one of `words`. Any index is allowed, including one that wrapped below 0.
  bool At(std::size_t i, List words) const;
  // The name that token `i` spells, bare or in quotes. Empty for anything else.
  std::string NameAt(std::size_t i) const;
  // Whether one of `words` is followed by one of `next`, or by anything if that is empty.
  bool Has(List words, List next = {}) const;
  // The dollar-quoted code of a DO block. Empty for any other statement.
  std::string_view Code() const;

 private:
  void Append(const std::vector<SqlToken>& tokens);

  std::vector<Token> tokens_;
  std::string_view unread_;
  bool malformed_ = false;
};

// What follows leading white space, comments and semicolons.
std::string_view SkipFiller(std::string_view sql);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_TOKENS_H_
