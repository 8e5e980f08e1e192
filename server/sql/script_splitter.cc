#include "server/sql/script_splitter.h"

#include <algorithm>
#include <utility>

namespace pgkeel {

std::vector<std::string_view> ScriptSplitter::Advance() {
  constexpr std::size_t kNone = std::string_view::npos;
  std::vector<std::string_view> statements;
  for (const SqlToken& token : scan_.Next()) {
    has_doubtful_string_ |= token.extent.starts_with('\'') && token.extent.find("\\'") != kNone;
    if (!finder_.Ends(token)) {
      start_ = std::min(start_, token.offset);
    } else if (const std::size_t start = std::exchange(start_, kNone); start != kNone) {
      statements.push_back(script_.substr(start, token.offset + 1 - start));
    }
  }
  if (done() && start_ != kNone) statements.push_back(script_.substr(start_));
  return statements;
}

}  // namespace pgkeel
