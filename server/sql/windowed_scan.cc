#include "server/sql/windowed_scan.h"

#include <algorithm>

#include "absl/strings/ascii.h"

namespace pgkeel {
namespace {

constexpr std::size_t kEndless = std::string_view::npos;
// The window's edge may have cut a token into this many, as U&'a' into U and &.
constexpr std::size_t kUnsureTokens = 2;
// Holds PostgreSQL's longest number. A longer token without quotes is taken for malformed.
constexpr std::size_t kMaxWindowBytes = std::size_t{256} << 10;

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

// The length of the token that starts `sql`, which the scanner has found to open a quote.
std::size_t QuotedLength(std::string_view sql) {
  if (sql.starts_with('$')) {
    const std::string_view tag = sql.substr(0, sql.find('$', 1) + 1);
    const std::size_t close = sql.find(tag, tag.size());
    return close == kEndless ? kEndless : close + tag.size();
  }
  const std::size_t open = sql.substr(0, 3).find_first_of("'\"");  // after E, B, X or U&
  if (open == kEndless) return kEndless;
  const char quote = sql[open];
  const bool has_escapes = absl::ascii_tolower(sql[0]) == 'e';
  for (std::size_t i = open + 1; i < sql.size(); ++i) {
    if (has_escapes && sql[i] == '\\') {
      ++i;
    } else if (sql[i] == quote) {
      // A doubled quote goes on with the token, and so does a string on the next line.
      const std::string_view after = sql.substr(i + 1);
      const std::size_t gap = after.size() - SkipComments(after).size();
      const bool joins =
          gap == 0 || (quote == '\'' && after.substr(0, gap).find_first_of("\r\n") != kEndless);
      if (!joins || !after.substr(gap).starts_with(quote)) return i + 1;
      i += gap + 1;
    }
  }
  return kEndless;
}

}  // namespace

std::string_view SkipComments(std::string_view sql) {
  while (!sql.empty()) {
    std::size_t length = 0;
    if (absl::ascii_isspace(sql.front())) {
      length = 1;
    } else if (sql.starts_with("--")) {
      length =
          std::ranges::find_if(sql, [](char c) { return c == '\n' || c == '\r'; }) - sql.begin();
    } else if (sql.starts_with("/*")) {
      length = BlockCommentLength(sql);
    }
    if (length == 0) break;
    sql.remove_prefix(length);
  }
  return sql;
}

std::vector<SqlToken> WindowedScan::Next() {
  const std::size_t base = scanned_;
  Scan scan = ScanSql(sql_.substr(base, window_));
  if (base + window_ >= sql_.size()) {
    scanned_ = sql_.size();
    malformed_ = scan.problem.has_value();
  } else if (scan.tokens.size() >= 2 + kUnsureTokens) {
    scanned_ += scan.tokens[scan.tokens.size() - kUnsureTokens].offset;
    scan.tokens.resize(scan.tokens.size() - kUnsureTokens);
  } else if (!StepOverLongToken(scan)) {
    if (window_ < kMaxWindowBytes) {
      window_ *= 2;
      return {};
    }
    scanned_ = sql_.size();
    malformed_ = true;
  }
  window_ = kScanWindowBytes;
  for (SqlToken& token : scan.tokens) token.offset += base;
  return std::move(scan.tokens);
}

// The window ends in a string, a comment or white space. The scanner would have to be given all of
// it at once, which may be megabytes, so its end is found here. False if it is something else.
bool WindowedScan::StepOverLongToken(Scan& scan) {
  const std::string_view text = rest();
  std::size_t start = 0;
  if (scan.problem) {
    if (!scan.problem->message.starts_with("unterminated")) return false;
    start = scan.problem->offset;
  } else if (!scan.tokens.empty()) {
    const SqlToken& last = scan.tokens.back();
    start = last.offset + last.extent.size();
    if (start == window_ && !absl::ascii_isspace(last.extent.back())) return false;
  }
  scanned_ = sql_.size() - SkipComments(text.substr(start)).size();
  if (!scan.problem || rest().size() < text.size() - start) return true;
  const std::size_t length = rest().starts_with("/*") ? kEndless : QuotedLength(rest());
  malformed_ = length == kEndless;
  const std::string_view quoted = rest().substr(0, length);
  if (!malformed_) scan.tokens.push_back({.offset = start, .text = quoted, .extent = quoted});
  scanned_ += quoted.size();
  return true;
}

}  // namespace pgkeel
