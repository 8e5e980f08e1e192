#include "server/sql/tokens.h"

#include <algorithm>
#include <charconv>
#include <utility>

#include "absl/strings/ascii.h"

namespace pgkeel {
namespace {

// More than it takes to tell any kind of statement from any other.
constexpr std::size_t kLeadingTokens = 32;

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

}  // namespace

std::string_view SkipFiller(std::string_view sql) {
  while ((sql = SkipComments(sql)).starts_with(';')) sql.remove_prefix(1);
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
  WindowedScan scan(whole);
  while (!scan.done() && tokens_.size() < kLeadingTokens) Append(scan.Next());
  unread_ = scan.rest();
  malformed_ = scan.malformed();
  // The first word decides whether a statement may run at all, so it is never left out.
  if (tokens_.empty() && !whole.empty()) {
    std::string word = WordOf(whole.substr(0, 64));
    const std::string_view text = whole.substr(0, std::max<std::size_t>(word.size(), 1));
    tokens_.push_back({.word = std::move(word), .text = text});
  }
}

void Words::Append(const std::vector<SqlToken>& tokens) {
  for (const SqlToken& token : tokens) {
    tokens_.push_back(
        {.word = WordOf(token.extent), .text = token.extent, .reserved = token.reserved});
  }
}

std::string_view Words::Code() const {
  if (!At(0, {"do"})) return "";
  const std::size_t i = At(1, {"language"}) ? 3 : 1;
  if (i >= tokens_.size() || !tokens_[i].text.starts_with('$')) return "";
  return tokens_[i].Unquoted();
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
