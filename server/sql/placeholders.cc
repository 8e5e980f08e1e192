#include "server/sql/placeholders.h"

#include "server/sql/tokens.h"

namespace pgkeel {
namespace {

// Whether token `i`, in a list of output columns, is a whole column.
bool IsWholeColumn(const Words& s, std::size_t i) {
  if (!s.At(i - 1, {"select", "returning", "distinct", "all", ","})) return false;
  if (i + 1 == s.tokens().size() || s.At(i + 1, {",", ";", "as", "from", "where", "limit"})) {
    return true;
  }
  const bool is_alias = !s.tokens()[i + 1].reserved;
  return is_alias && (i + 2 == s.tokens().size() || s.At(i + 2, {",", ";", "from"}));
}

}  // namespace

std::vector<Placeholder> FindPlaceholders(std::string_view sql, std::size_t count) {
  const Words s(sql);
  // Those in the part that was not scanned are taken for one list.
  std::vector<Placeholder> found(count, {.computed_with = s.cut_short(), .list = count});
  std::vector<std::size_t> handed_back;
  int depth = 0;
  bool in_output = false;
  bool combines = false;  // the columns of several queries, which compares them
  std::size_t list = 0;
  for (std::size_t i = 0; i < s.tokens().size(); ++i) {
    if (s.At(i, {"(", "["})) ++depth;
    if (s.At(i, {")", "]"})) --depth;
    if (depth == 0) {
      combines |= s.At(i, {"union", "intersect", "except"});
      in_output = s.At(i, {"select", "returning"}) ||
                  (in_output && !s.At(i, {"from", "where", "group", "order", "on"}));
    }
    const std::size_t number = s.tokens()[i].parameter();
    if (number == 0 || number > count) continue;
    const bool follows_one = i >= 2 && s.At(i - 1, {","}) && s.tokens()[i - 2].parameter() != 0;
    if (!follows_one) list = number - 1;
    found[number - 1].list = list;
    if (depth == 0 && in_output && IsWholeColumn(s, i)) {
      handed_back.push_back(number - 1);
    } else {
      found[number - 1].computed_with = true;
    }
  }
  for (const std::size_t parameter : handed_back) found[parameter].computed_with |= combines;
  return found;
}

}  // namespace pgkeel
