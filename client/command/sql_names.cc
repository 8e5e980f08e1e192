#include "client/command/sql_names.h"

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"

namespace pgkeel::command {
namespace {

void SkipSpaces(std::string_view& text) {
  text.remove_prefix(std::min(text.find_first_not_of(" \t\r\n"), text.size()));
}

bool IsNameByte(char c) {
  return absl::ascii_isalnum(c) || c == '_' || c == '$' || !absl::ascii_isascii(c);
}

// Empty if there is none.
std::string TakeName(std::string_view& text) {
  std::string name;
  if (!text.starts_with('"')) {
    for (; !text.empty() && IsNameByte(text.front()); text.remove_prefix(1)) {
      name += absl::ascii_tolower(text.front());
    }
    return name;
  }
  while (true) {
    const std::size_t close = text.find('"', 1);
    if (close == std::string_view::npos) return {};
    name += text.substr(1, close - 1);
    text.remove_prefix(close + 1);
    if (!text.starts_with('"')) return name;
    name += '"';
  }
}

std::string Doubled(std::string_view text, std::string_view special) {
  std::string out;
  for (const char c : text) out.append(special.find(c) == std::string_view::npos ? 1 : 2, c);
  return out;
}

}  // namespace

std::optional<std::vector<std::string>> ParseNames(std::string_view text, char separator) {
  std::vector<std::string> names;
  while (true) {
    SkipSpaces(text);
    if (names.emplace_back(TakeName(text)).empty()) return std::nullopt;
    SkipSpaces(text);
    if (text.empty()) return names;
    if (!text.starts_with(separator)) return std::nullopt;
    text.remove_prefix(1);
  }
}

std::string QuoteNames(const std::vector<std::string>& names, char separator) {
  std::string out;
  for (const std::string& name : names) {
    if (!out.empty()) out += separator;
    out += '"' + Doubled(name, "\"") + '"';
  }
  return out;
}

std::string QuoteText(std::string_view text) { return "E'" + Doubled(text, "'\\") + "'"; }

}  // namespace pgkeel::command
