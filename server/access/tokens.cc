#include "server/access/tokens.h"

#include <fmt/core.h>
#include <openssl/crypto.h>

#include <algorithm>
#include <array>
#include <initializer_list>
#include <iterator>
#include <map>
#include <set>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "server/runtime/digest.h"
#include "text/given_value.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxNameBytes = 128;

// What a line says after its token.
std::string RightsIn(const std::vector<std::string>& fields) {
  if (fields.size() < 3) return "";
  const std::string word(WithoutQuotes(fields[2]));
  return word == "read_only" || word == "readonly" ? "read-only" : word;
}

const char* Flaw(const std::vector<std::string>& fields) {
  if (fields.size() < 2 || fields.size() > 3)
    return "is not name:token or name:token:admin or name:token:read-only";
  if (fields.size() == 3 && RightsIn(fields) != "admin" && RightsIn(fields) != "read-only") {
    return "has something other than admin or read-only after the token, which cannot hold a colon";
  }
  if (fields[0].empty() || fields[0].size() > kMaxNameBytes || Printable(fields[0]) != fields[0]) {
    return "needs a name of 1 to 128 printable bytes";
  }
  if (fields[1].empty() || !std::ranges::all_of(fields[1], absl::ascii_isgraph)) {
    return "needs a token of ASCII letters, digits and punctuation, with no spaces";
  }
  return nullptr;
}

// The token without the quotes around it, or around its whole line.
std::string BareToken(const std::string& name, const std::string& token) {
  const std::string line = name + ":" + token;
  if (WithoutQuotes(name) == name && WithoutQuotes(token) == token && token.size() > 1 &&
      WithoutQuotes(line) != line) {
    return token.substr(0, token.size() - 1);
  }
  return std::string(WithoutQuotes(token));
}

// Whether the text is one of the words, whatever its case and the punctuation in or around it.
bool SpellsOneOf(std::string text, std::initializer_list<std::string_view> words) {
  std::erase_if(text, absl::ascii_ispunct);
  return std::ranges::count(words, absl::AsciiStrToLower(text)) > 0;
}

// "${SHOP_TOKEN}" or "<your-token>", which a template or a person was meant to replace.
bool IsUnfilledBlank(std::string_view token) {
  constexpr auto kBrackets = std::to_array<std::pair<std::string_view, std::string_view>>(
      {{"${", "}"}, {"$(", ")"}, {"{{", "}}"}, {"<", ">"}, {"%", "%"}});
  const auto in_name = [](char c) {
    return absl::ascii_isalnum(c) || c == '_' || c == '-' || c == '.';
  };
  for (const auto& [open, close] : kBrackets) {
    if (token.size() < open.size() + close.size()) continue;
    if (!token.starts_with(open) || !token.ends_with(close)) continue;
    return std::all_of(token.begin() + open.size(), token.end() - close.size(), in_name);
  }
  return token.starts_with('$') &&
         token.find_first_not_of("ABCDEFGHIJKLMNOPQRSTUVWXYZ_", 1) == std::string_view::npos;
}

bool StartsAsComment(const std::string& name) {
  const std::string seen = absl::StrReplaceAll(
      name, {{"\ufeff", ""}, {"\u00a0", ""}, {"\u200b", ""}, {"\"", ""}, {"'", ""}});
  constexpr std::array kStarts = {"#", ";", "//", "/*", "--", "REM ", "rem "};
  return std::ranges::any_of(kStarts, [&](const char* start) { return seen.starts_with(start); });
}

// Why a line that has the right form was not meant to let anyone in. Taken as it stands, it would
// admit whoever guesses a word, or a caller that was thought to be shut out.
const char* WhyNotACaller(const std::vector<std::string>& fields) {
  const std::string& name = fields[0];
  const std::string token = BareToken(name, fields[1]);
  if (StartsAsComment(name) || (SpellsOneOf(name, {"http", "https"}) && token.starts_with("//"))) {
    return "looks like a comment; remove it, or make # its first character";
  }
  if (SpellsOneOf(name, {"token"})) {
    return "names a field, not a caller; write each caller on one line, as name:token";
  }
  if (SpellsOneOf(token, {"token", "tokens", "apitoken", "accesstoken", "bearertoken"}) ||
      (SpellsOneOf(name, {"name", "user", "username", "login", "caller", "client", "key"}) &&
       SpellsOneOf(token, {"password", "secret", "key", "apikey", "value"}))) {
    return "is a heading or an example, whose token anyone could guess; start it with #";
  }
  if (fields.size() == 2 && SpellsOneOf(token, {"admin", "readonly"})) {
    return "has no token between the name and the rights";
  }
  if (IsUnfilledBlank(token) || SpellsOneOf(token, {"", "null", "none", "undefined"})) {
    return "has a placeholder for its token; nothing is expanded here, so write the token itself";
  }
  return nullptr;
}

}  // namespace

absl::StatusOr<Tokens> Tokens::Parse(const std::string& text, const ScramSalts* salts) {
  Tokens tokens;
  const auto add = [&](const std::string& token, const Caller& caller) {
    tokens.entries_.push_back({.digest = Digest().Add(token).Finish(), .caller = caller});
    if (salts != nullptr)
      tokens.entries_.back().scram = DeriveScramSecret(token, salts->Of(caller.name));
  };
  std::set<std::string> seen;
  std::multimap<std::string, Caller> bare_tokens;
  int number = 0;
  const std::string lines = absl::StrReplaceAll(text, {{"\r\n", "\n"}, {"\r", "\n"}});
  for (absl::string_view line : absl::StrSplit(lines, '\n')) {
    ++number;
    line = absl::StripAsciiWhitespace(line);
    if (line.empty() || line.front() == '#') continue;
    std::vector<std::string> fields = absl::StrSplit(line, ':');
    for (std::string& field : fields) absl::StripAsciiWhitespace(&field);
    const char* flaw = Flaw(fields);
    if (flaw == nullptr) flaw = WhyNotACaller(fields);
    if (flaw == nullptr && !seen.insert(fields[1]).second) flaw = "repeats an earlier line's token";
    if (flaw != nullptr) return absl::InvalidArgumentError(fmt::format("line {} {}", number, flaw));
    add(fields[1], {.name = fields[0],
                    .admin = RightsIn(fields) == "admin",
                    .read_only = RightsIn(fields) == "read-only"});
    bare_tokens.emplace(BareToken(fields[0], fields[1]), tokens.entries_.back().caller);
  }
  // Where lines differ only in their quotes, each token works only as it is written.
  for (const auto& [token, caller] : bare_tokens) {
    if (seen.contains(token) || bare_tokens.count(token) > 1) continue;
    add(token, caller);
  }
  if (tokens.entries_.empty()) return absl::InvalidArgumentError("it has no name:token line");
  return tokens;
}

std::optional<Caller> Tokens::Find(std::string_view token) const {
  const Caller* const exact = Match(token);
  const Caller* const bare = Match(WithoutQuotes(token));
  const Caller* const found = exact != nullptr ? exact : bare;
  return found == nullptr ? std::nullopt : std::optional(*found);
}

std::vector<Tokens::Entry> Tokens::Of(const std::string& caller) const {
  std::vector<Entry> found;
  std::ranges::copy_if(entries_, std::back_inserter(found),
                       [&](const Entry& entry) { return entry.caller.name == caller; });
  return found;
}

const Caller* Tokens::Match(std::string_view token) const {
  const std::string digest = Digest().Add(token).Finish();
  const Caller* found = nullptr;
  for (const Entry& entry : entries_) {
    if (CRYPTO_memcmp(entry.digest.data(), digest.data(), digest.size()) == 0)
      found = &entry.caller;
  }
  return found;
}

}  // namespace pgkeel
