#include "server/sql/tokens.h"

#include <algorithm>
#include <charconv>

#include <utility>
#include "absl/strings/ascii.h"
#include "scanner/sql_scanner.h"

namespace pgkeel {
namespace {

bool IsWordCharacter(char c) {
  return absl::ascii_isalnum(c) || c == '_' || c == '$' || static_cast<unsigned char>(c) >= 0x80;
}

std::string WordOf(std::string_view text) {
  const char first = text.front();
  if (absl::ascii_isdigit(first) || first == '$' || first == '\'' || first == '"') return "";
  if (!IsWordCharacter(first)) return {first};
  std::string word(text.begin(), std::ranges::find_if_not(text, IsWordCharacter));
  const std::string_view rest = text.substr(word.size());
  if (word.size() == 1 && (rest.starts_with('\'') || rest.starts_with('&')))
    return "";  // E'', U&""
  absl::AsciiStrToLower(&word);
  return word;
}

// The length of the block comment that starts `sql`; these nest. Zero if it never ends.
std::size_t BlockCommentLength(std::string_view sql) {
  int depth = 0;
  for (std::size_t i = 0; i + 1 < sql.size(); ++i) {
    if (sql[i] == '/' && sql[i + 1] == '*') {
      ++depth;
      ++i;
    } else if (sql[i] == '*' && sql[i + 1] == '/') {
      if (--depth == 0) return i + 2;
      ++i;
    }
  }
  return 0;
}

}  // namespace

std::string_view SkipFiller(std::string_view sql) {
  while (!sql.empty()) {
    std::size_t length = 0;
    if (absl::ascii_isspace(sql.front()) || sql.front() == ';') {
      length = 1;
    } else if (sql.starts_with("--")) {
      length = std::min(sql.find_first_of("\r\n"), sql.size());
    } else if (sql.starts_with("/*")) {
      length = BlockCommentLength(sql);
    }
    if (length == 0) break;
    sql.remove_prefix(length);
  }
  return sql;
}

std::size_t Token::parameter() const {
  std::size_t number = 0;
  if (text.starts_with('$')) std::from_chars(text.data() + 1, text.data() + text.size(), number);
  return number;
}

std::string_view Token::Unquoted() const {
  const std::size_t open = text.find('$', 1) + 1;
  return text.substr(open, text.rfind(text.substr(0, open)) - open);
}

Words::Words(std::string_view sql) {
  const std::string_view whole = SkipFiller(sql);
  const Scan scan = ScanSql(whole.substr(0, kMaxScannedBytes));
  cut_short_ = whole.size() > kMaxScannedBytes;
  malformed_ = scan.problem.has_value();
  for (const SqlToken& token : scan.tokens) {
    tokens_.push_back(
        {.word = WordOf(token.extent), .text = token.extent, .reserved = token.reserved});
  }
  // The first word decides whether a statement may run at all, so it is never left out.
  if (tokens_.empty() && !whole.empty()) {
    std::string word = WordOf(whole.substr(0, 64));
    const std::string_view text = whole.substr(0, std::max<std::size_t>(word.size(), 1));
    tokens_.push_back({.word = std::move(word), .text = text});
  }
}

bool Token::IsDoubtfulString() const {
  return text.starts_with('\'') && text.find("\\'") != std::string_view::npos;
}

bool Words::HasDoubtfulString() const {
  return std::ranges::any_of(tokens_, &Token::IsDoubtfulString);
}

bool Words::At(std::size_t i, List words) const {
  return i < tokens_.size() && std::ranges::find(words, tokens_[i].word) != words.end();
}

std::string Words::NameAt(std::size_t i) const {
  if (i >= tokens_.size()) return "";
  const Token& token = tokens_[i];
  if (token.text.starts_with('"'))
    return std::string(token.text.substr(1, token.text.rfind('"') - 1));
  const bool is_punctuation = token.word.size() == 1 && !absl::ascii_isalpha(token.word[0]);
  return is_punctuation ? "" : token.word;
}

bool Words::Has(List words, List next) const {
  for (std::size_t i = 0; i < tokens_.size(); ++i) {
    if (At(i, words) && (next.size() == 0 || At(i + 1, next))) return true;
  }
  return false;
}

}  // namespace pgkeel
