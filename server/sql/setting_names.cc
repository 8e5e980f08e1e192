#include "server/sql/setting_names.h"

#include <algorithm>

#include "absl/strings/ascii.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxSettingNameBytes = 256;

// Dollars are left out, since they also close a string.
bool IsOfSettingName(char c) {
  return absl::ascii_isalnum(c) || c == '_' || c == '.' || c == '"' ||
         static_cast<unsigned char>(c) >= 0x80;
}

bool FollowsSet(std::string_view before) {
  before = before.substr(0, before.find_last_not_of(" \t\r\n") + 1);
  const std::string last = absl::AsciiStrToLower(
      std::string(before.substr(before.size() - std::min<std::size_t>(before.size(), 7))));
  return last.ends_with("set") || last == "session";
}

}  // namespace

void FindCustomSettingNames(std::string_view text, std::size_t most, std::set<std::string>& names) {
  std::size_t end = 0;
  while (names.size() <= most) {
    std::size_t start = end = text.find('.', end);
    if (start == std::string_view::npos) return;
    while (start > 0 && IsOfSettingName(text[start - 1])) --start;
    while (end < text.size() && IsOfSettingName(text[end])) ++end;
    if (end - start > kMaxSettingNameBytes || absl::ascii_isdigit(text[start])) continue;
    const auto bounds = [&](std::size_t at) {
      return at >= text.size() || text[at] == '\'' || text[at] == '$' || text[at] == '\\';
    };
    if (!(bounds(start - 1) && bounds(end)) && !FollowsSet(text.substr(0, start))) continue;
    std::string name = absl::AsciiStrToLower(std::string(text.substr(start, end - start)));
    std::erase(name, '"');
    if (!name.starts_with('.') && !name.ends_with('.')) names.insert(std::move(name));
  }
}

}  // namespace pgkeel
