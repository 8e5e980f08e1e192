// The words of one statement, in the form in which the classifier asks about them.
#ifndef PGKEEL_SERVER_SQL_TOKENS_H_
#define PGKEEL_SERVER_SQL_TOKENS_H_

#include <cstddef>
#include <initializer_list>
#include <string>
#include <string_view>
#include <vector>

namespace pgkeel {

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

// Only this much is scanned, after any leading comments, which bounds the time on the loop.
inline constexpr std::size_t kMaxScannedBytes = std::size_t{32} << 10;

// A statement's tokens without comments, up to the first that is malformed, and questions about
// them. They point into `sql`.
class Words {
 public:
  using List = std::initializer_list<std::string_view>;

  explicit Words(std::string_view sql);

  const std::vector<Token>& tokens() const { return tokens_; }
  bool cut_short() const { return cut_short_; }  // the text goes on past what was scanned
  bool malformed() const { return malformed_; }  // as with a string that never ends
  bool HasDoubtfulString() const;

  // Whether token `i` is one of `words`. Any index is allowed, including one that wrapped below 0.
  bool At(std::size_t i, List words) const;
  // The name that token `i` spells, bare or in quotes. Empty for anything else.
  std::string NameAt(std::size_t i) const;
  // Whether one of `words` is followed by one of `next`, or by anything if that is empty.
  bool Has(List words, List next = {}) const;

 private:
  std::vector<Token> tokens_;
  bool cut_short_ = false;
  bool malformed_ = false;
};

// What follows leading white space, comments and semicolons.
std::string_view SkipFiller(std::string_view sql);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_TOKENS_H_
