#include "server/postgres/set_command.h"

#include <libpq-fe.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <memory>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"

namespace pgkeel {
namespace {

using Items = std::vector<std::string>;

constexpr std::size_t kMaxIdentifierBytes = 63;

// Takes one name, bare or in double quotes, from the start of `rest`.
std::optional<std::string> TakeListItem(absl::string_view& rest, bool fold_case) {
  std::string item;
  if (!absl::ConsumePrefix(&rest, "\"")) {
    item = std::string(rest.substr(0, rest.find_first_of(", \t\r\n\f")));
    rest.remove_prefix(item.size());
    if (item.empty()) return std::nullopt;
    return fold_case ? absl::AsciiStrToLower(item) : item;
  }
  while (true) {
    const std::size_t quote = rest.find('"');
    if (quote == absl::string_view::npos) return std::nullopt;
    item.append(rest.data(), quote);
    rest.remove_prefix(quote + 1);
    if (!absl::ConsumePrefix(&rest, "\"")) return item;
    item += '"';
  }
}

// For a few settings, SET takes each item of the list as a literal of its own and quotes it.
std::optional<Items> ItemsOf(const std::string& name, const std::string& value) {
  const bool of_names = name == "search_path" || name == "temp_tablespaces";
  if (!of_names && !name.ends_with("_preload_libraries")) return Items{value};
  absl::string_view rest = absl::StripAsciiWhitespace(value);
  if (rest.empty()) return Items{""};
  Items items;
  do {
    rest = absl::StripLeadingAsciiWhitespace(rest);
    std::optional<std::string> item = TakeListItem(rest, /*fold_case=*/of_names);
    if (!item) return std::nullopt;
    items.push_back(*std::move(item));
    rest = absl::StripLeadingAsciiWhitespace(rest);
  } while (absl::ConsumePrefix(&rest, ","));
  return rest.empty() ? std::optional(items) : std::nullopt;
}

// False if libpq cannot escape one of them.
bool EscapeAll(PGconn* connection, decltype(&PQescapeLiteral) escape, Items& items) {
  return std::ranges::all_of(items, [&](std::string& item) {
    const std::unique_ptr<char, decltype(&PQfreemem)> escaped(
        escape(connection, item.data(), item.size()), PQfreemem);
    if (escaped != nullptr) item = escaped.get();
    return escaped != nullptr;
  });
}

}  // namespace

std::chrono::nanoseconds ParseTimeLimit(std::string_view text) {
  int count = 0;
  const std::string_view unit(std::from_chars(text.begin(), text.end(), count).ptr, text.end());
  if (unit == "s") return std::chrono::seconds(count);
  if (unit == "min") return std::chrono::minutes(count);
  if (unit == "h") return std::chrono::hours(count);
  return unit == "d" ? std::chrono::days(count) : std::chrono::milliseconds(count);
}

std::optional<std::string> SetCommand(pg_conn* connection, const std::string& name,
                                      const std::string& value, bool local) {
  Items parts = absl::StrSplit(name, '.');
  const bool spellable = std::ranges::all_of(parts, [](const std::string& part) {
    return !part.empty() && part.size() <= kMaxIdentifierBytes;
  });
  std::optional<Items> items = ItemsOf(name, value);
  if (!spellable || !items || !EscapeAll(connection, PQescapeIdentifier, parts) ||
      !EscapeAll(connection, PQescapeLiteral, *items)) {
    return std::nullopt;
  }
  return (local ? "SET LOCAL " : "SET ") + absl::StrJoin(parts, ".") + " = " +
         absl::StrJoin(*items, ", ");
}

}  // namespace pgkeel
