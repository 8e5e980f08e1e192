#include "server/sql/comments.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "server/sql/tokens.h"

namespace pgkeel {
namespace {

constexpr std::size_t kNowhere = std::string_view::npos;
constexpr std::size_t kMaxSearchedBytes = 4096;  // at each end

// Where the first block comment starts, unless something before it could hide or fake one.
std::size_t FindPlainComment(std::string_view sql) {
  for (std::size_t at = 0; at + 1 < sql.size(); ++at) {
    const char c = sql[at];
    const char next = sql[at + 1];
    if (c == '/' && next == '*') return at;
    if ((c == '-' && next == '-') || (c == '$' && !absl::ascii_isdigit(next))) break;
    if (c != '\'' && c != '"') continue;
    const std::size_t end = sql.find(c, at + 1);
    if (end == kNowhere || sql.substr(at, end - at).find('\\') != kNowhere) break;
    at = end;
  }
  return kNowhere;
}

std::string_view TraceparentInComment(std::string_view comment) {
  constexpr std::string_view kKey = "traceparent='";
  const std::size_t at = comment.find(kKey);
  return at == kNowhere ? "" : comment.substr(at + kKey.size());
}

}  // namespace

std::string_view WithoutOuterComments(std::string_view sql) {
  if (sql.size() > kScanWindowBytes || sql.find("/*") == kNowhere || sql.find('\0') != kNowhere)
    return sql;
  const std::string_view rest = SkipComments(sql);
  const std::size_t comment = FindPlainComment(rest);
  const bool is_last = comment != kNowhere && SkipFiller(rest.substr(comment)).empty();
  return is_last ? rest.substr(0, comment) : rest;
}

std::string_view TraceparentIn(std::string_view sql) {
  constexpr std::string_view kFiller = " \t\r\n;";
  std::string_view tail = sql.substr(sql.size() - std::min(sql.size(), kMaxSearchedBytes));
  tail = tail.substr(0, tail.find_last_not_of(kFiller) + 1);
  if (tail.ends_with("*/") && tail.rfind("/*") != kNowhere) {
    const std::string_view found = TraceparentInComment(tail.substr(tail.rfind("/*")));
    if (!found.empty()) return found;
  }
  const std::string_view head = sql.substr(0, kMaxSearchedBytes);
  return TraceparentInComment(head.substr(0, head.size() - SkipComments(head).size()));
}

}  // namespace pgkeel
