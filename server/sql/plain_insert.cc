#include "server/sql/plain_insert.h"

#include <algorithm>

#include "server/sql/tokens.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxNameBytes = 63;  // or PostgreSQL cuts it, with a notice

// Each method steps over what it names, if that comes next.
class InsertReader {
 public:
  explicit InsertReader(const Words& s) : s_(s) {}

  std::optional<PlainInsert> Statement() {
    PlainInsert insert;
    if (!Word({"insert"}) || !Word({"into"}) || !Name(insert.table)) return std::nullopt;
    if (Word({"."}) && !Name(insert.table.append("."))) return std::nullopt;
    std::string columns;
    if (s_.At(next_, {"("}) && !List([&] { return Name(columns); })) return std::nullopt;
    if (!Word({"values"})) return std::nullopt;
    for (bool more = true; more; more = Word({","})) {
      if (!List([&] { return Value() && Cast(); })) return std::nullopt;
      ++insert.rows;
    }
    Word({";"});
    if (next_ < s_.tokens().size()) return std::nullopt;
    return insert;
  }

 private:
  std::string_view Text() const {
    if (next_ >= s_.tokens().size()) return "";
    const std::string_view text = s_.tokens()[next_].text;
    return text.substr(0, text.find_last_not_of(" \t\r\n") + 1);
  }
  bool StepIf(bool found) {
    if (found) ++next_;
    return found;
  }

  bool Word(Words::List words) { return StepIf(s_.At(next_, words)); }
  bool Sign(std::string_view sign) { return StepIf(Text() == sign); }

  bool Name(std::string& spelled) {
    const std::string_view text = Text();
    spelled += text;
    return StepIf(!s_.NameAt(next_).empty() && text.size() <= kMaxNameBytes &&
                  std::ranges::all_of(
                      text, [](char c) { return absl::ascii_isalnum(c) || c == '_' || c == '"'; }));
  }

  template <typename Item>
  bool List(const Item& item) {
    if (!Word({"("})) return false;
    for (bool more = true; more; more = Word({","})) {
      if (!item()) return false;
    }
    return Word({")"});
  }

  bool Number() { return StepIf(!Text().empty() && absl::ascii_isdigit(Text().front())); }

  bool Value() {
    // Before a cast, the sign would be an operator on the cast's type.
    if (Sign("-")) return Number() && Text() != "::";
    if (Word({"now", "gen_random_uuid"})) return Word({"("}) && Word({")"});
    return Number() || StepIf(Text().starts_with('$') || Text().starts_with('\'')) ||
           Word({"null", "default", "true", "false", "current_timestamp", "current_date"});
  }

  bool Cast() {
    return !Sign("::") ||
           Word({"bigint",  "bool", "boolean",   "bytea",       "date",     "float8", "inet",
                 "int",     "int4", "int8",      "integer",     "interval", "json",   "jsonb",
                 "numeric", "text", "timestamp", "timestamptz", "uuid",     "varchar"});
  }

  const Words& s_;
  std::size_t next_ = 0;
};

}  // namespace

std::optional<PlainInsert> ReadPlainInsert(std::string_view sql) {
  if (sql.size() > kScanWindowBytes) return std::nullopt;
  const Words s(sql);
  if (s.cut_short() || s.malformed() || s.HasDoubtfulString()) return std::nullopt;
  return InsertReader(s).Statement();
}

}  // namespace pgkeel
