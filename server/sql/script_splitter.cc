#include "server/sql/script_splitter.h"

#include <algorithm>
#include <utility>

namespace pgkeel {
namespace {

// The window's edge may have cut a token into this many, as U&'a' into U and &.
constexpr std::size_t kUnsureTokens = 2;
// The scanner's memory grows with the tokens that follow a long string in the window.
constexpr std::size_t kMaxGrowth = std::size_t{256} << 10;

}  // namespace

std::vector<std::string_view> ScriptSplitter::Advance() {
  constexpr std::size_t kNone = std::string_view::npos;
  const std::size_t base = scanned_;
  const bool is_last = base + window_ >= script_.size();
  Scan scan = ScanSql(script_.substr(base, window_));
  if (is_last) {
    scanned_ = script_.size();
    malformed_ = scan.problem.has_value();
  } else if (scan.tokens.size() < 2 + kUnsureTokens) {
    window_ += std::min(window_, kMaxGrowth);  // a string or a comment is longer than the window
    return {};
  } else {
    scanned_ += scan.tokens[scan.tokens.size() - kUnsureTokens].offset;
    scan.tokens.resize(scan.tokens.size() - kUnsureTokens);
    window_ = kWindowBytes;
  }

  std::vector<std::string_view> statements;
  for (const SqlToken& token : scan.tokens) {
    has_doubtful_string_ |= token.extent.starts_with('\'') && token.extent.find("\\'") != kNone;
    if (!finder_.Ends(token)) {
      start_ = std::min(start_, base + token.offset);
    } else if (const std::size_t start = std::exchange(start_, kNone); start != kNone) {
      statements.push_back(script_.substr(start, base + token.offset + 1 - start));
    }
  }
  if (is_last && start_ != kNone) statements.push_back(script_.substr(start_));
  return statements;
}

}  // namespace pgkeel
